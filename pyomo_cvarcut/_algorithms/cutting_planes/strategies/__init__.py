"""The ways to bring the master closer to the problem."""
