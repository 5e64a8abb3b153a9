"""The default method: Algorithm 1 above a floor that tuning cannot lower."""
