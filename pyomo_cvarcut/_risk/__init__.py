"""Risk as a function of the positions: measures, loss maps, cuts and limits."""
