"""Pyomo's solvers as holders of the master problem."""
