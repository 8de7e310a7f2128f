"""What a solve says of its end: the result, and its hints."""
