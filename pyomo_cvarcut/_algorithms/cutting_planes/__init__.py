"""The loop of rounds, and the controller that chooses its strategies."""
