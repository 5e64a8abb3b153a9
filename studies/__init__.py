"""Studies whose true failure rate is known, for the tests and the benchmarks. They are no part of the package."""
