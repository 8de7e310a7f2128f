"""The search among whole values, once the relaxation is solved."""
