"""Pictures of risks, frontiers and solves."""
