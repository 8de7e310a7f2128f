"""An interior-point method for limits on risk, and the relaxations that it solves."""
