"""The solver ``cvarcut``, in both of Pyomo's factories."""
