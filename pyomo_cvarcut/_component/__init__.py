"""The Pyomo block, its guard and its reformulation."""
