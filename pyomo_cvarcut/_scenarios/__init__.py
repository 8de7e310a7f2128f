"""Scenario storage behind one small protocol. Knows nothing of Pyomo."""
