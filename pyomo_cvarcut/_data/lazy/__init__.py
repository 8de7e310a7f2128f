"""Matrices that are computed in chunks, and never held whole."""
