"""Finds the few parts of an infeasible model that cannot all hold."""
