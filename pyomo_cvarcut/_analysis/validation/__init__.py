"""The risk on scenarios that the optimiser has not seen, by cross-validation."""
