"""Finds the limits that are out of reach, and the few parts that cannot all hold."""
