"""The cut loop and its accelerators."""
