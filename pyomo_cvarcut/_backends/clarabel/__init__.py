"""Continuous programs with a Hessian or convex terms, in Clarabel."""
