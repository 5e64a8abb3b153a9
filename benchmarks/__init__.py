"""Measurements behind docs/benchmarks.md. Each module is a command that writes its figures to results/."""
