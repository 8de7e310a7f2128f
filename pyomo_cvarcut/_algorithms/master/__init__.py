"""The master problem: the program, with cuts and bands in place of the limits."""
