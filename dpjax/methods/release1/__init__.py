"""Computation 1, of release 1.0.0. It is kept only so that its results still verify. Change no number here."""
