"""The strategies that bring the master closer to the problem, and their controller."""
