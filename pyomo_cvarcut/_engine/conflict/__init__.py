"""Finds the few parts of an infeasible problem that cannot all hold."""
