"""Says why a model is infeasible, in terms of the user's own components."""
