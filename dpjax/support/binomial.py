"""Confidence limits for a rate."""

from scipy.special import betaincinv


def upper_limit(rate: float, rows: float, confidence: float) -> float:
    """The one-sided Clopper-Pearson limit for a failure rate seen in this many, perhaps fractional, rows."""
    return 1.0 if rate >= 1 else float(betaincinv(rate * rows + 1, (1 - rate) * rows, confidence))
