"""The search under limits on value-at-risk, through convex problems within them."""
