"""Searches for the lengthscales that minimise F_max."""
