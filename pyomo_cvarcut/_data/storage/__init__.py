"""The protocol for a matrix of scenarios, and a file for each kind in memory."""
