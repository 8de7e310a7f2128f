"""Reads Pyomo expressions into arrays."""
