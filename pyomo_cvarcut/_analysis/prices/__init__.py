"""Prices for each position: what the limits charge, and where it breaks even."""
