"""From a Pyomo model to its problem, in the user's units, and back."""
