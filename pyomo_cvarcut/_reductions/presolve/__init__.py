"""Finds the limits that a model's rows spell out, and solves for fewer columns."""
