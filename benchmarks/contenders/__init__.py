"""One module per contender, each with `solve(case) -> Answer`."""
