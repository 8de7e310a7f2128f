"""A file for each kind of block."""
