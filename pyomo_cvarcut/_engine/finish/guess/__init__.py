"""A guess at the optimum, by an interior-point method on small relaxations."""
