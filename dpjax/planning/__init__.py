"""What to measure next, and how much, for any method that has a forecaster."""
