"""What to ask after a solve: the efficient frontier, and pictures."""
