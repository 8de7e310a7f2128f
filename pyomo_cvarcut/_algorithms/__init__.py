"""A scaled problem in, a claimed answer out."""
