"""What the three suites share: running cases, keeping their records, and laying out tables."""
