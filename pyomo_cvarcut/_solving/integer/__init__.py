"""Integer variables: a search tree around the cut loop, then the solver's own."""
