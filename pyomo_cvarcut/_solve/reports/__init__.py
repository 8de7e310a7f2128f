"""What a solve says of its end: the result, its hints and its conflict."""
