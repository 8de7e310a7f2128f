"""Rewritings of a problem, each with its way back. They can only cost time."""
