"""The Pyomo blocks that put a limit on a risk."""
