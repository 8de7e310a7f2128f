"""What a block tells of its risk and its prices."""
