"""Scenarios, from the user's containers and files to one protocol for a matrix."""
