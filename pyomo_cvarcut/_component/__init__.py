"""The blocks: what all of them share, and then a file for each kind."""
