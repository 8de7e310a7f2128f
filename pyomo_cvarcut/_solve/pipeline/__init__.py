"""The pipeline from a problem to a proved answer, in as many attempts as it takes."""
