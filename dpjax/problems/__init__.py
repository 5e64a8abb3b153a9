"""Built-in studies whose true failure rate is known."""

from dpjax.problems.build import NAMES, Problem, benchmark, example, linear_gaussian

__all__ = ["NAMES", "Problem", "benchmark", "example", "linear_gaussian"]
