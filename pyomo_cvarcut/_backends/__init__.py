"""The solvers that hold a program as arrays, behind one interface."""
