"""Turns a table with a row per year, event and contract into scenarios."""
