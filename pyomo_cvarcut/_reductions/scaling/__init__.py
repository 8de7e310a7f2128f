"""Measures columns, rows and objective in units that suit a solver's tolerances."""
