"""What the tables show at any lengthscale: particles, coverage, weights and effective rows."""
