"""The exact finish and the guess that it starts from."""
