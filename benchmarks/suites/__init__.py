"""A module for each suite. Its `PARTS` name functions that take a `Bench`."""
