"""Convex terms on a linear solver, by outer approximation."""
