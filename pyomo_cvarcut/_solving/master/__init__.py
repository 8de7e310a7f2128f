"""The master problem, and the solvers that can hold it."""
