"""Designs that `optimize` chooses, beside those of its peers."""
