"""Opens the user's container as a matrix, and follows it through edits."""
