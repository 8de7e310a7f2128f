"""The cut loop and everything beside it."""
