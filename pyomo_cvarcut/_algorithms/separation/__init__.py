"""Checks a limit at a point, and finds a cut that the point violates."""
