"""The search among integral values, once the relaxation is solved."""
