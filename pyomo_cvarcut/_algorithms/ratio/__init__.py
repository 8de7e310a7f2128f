"""Objectives that are a ratio."""
