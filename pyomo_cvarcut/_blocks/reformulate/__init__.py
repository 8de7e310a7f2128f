"""The blocks as plain Pyomo rows, for any solver or file writer."""
