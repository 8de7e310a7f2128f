"""The solver proper: arrays in, a result in arrays out. It knows nothing of Pyomo."""
