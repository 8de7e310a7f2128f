"""A model as arrays, with its duals and its statuses. It is solved elsewhere."""
