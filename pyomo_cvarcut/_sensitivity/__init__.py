"""What a little more of a column costs at an optimum, whichever duals it has."""
