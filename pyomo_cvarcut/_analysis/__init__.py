"""What to ask after a solve: frontiers, prices, estimates and pictures."""
