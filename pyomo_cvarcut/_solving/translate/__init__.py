"""From a Pyomo model to scaled arrays, and back."""
