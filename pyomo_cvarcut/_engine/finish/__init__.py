"""The exact finish: when to leave cuts, and which scenarios then get rows."""
