"""The master problem, and the solvers that hold it as arrays."""
