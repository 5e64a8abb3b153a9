"""The scorecard, the timings and the size limits. docs/benchmarks.md says how to run them."""
