"""Built-in studies whose true failure rate is known."""

from dpjax.problems.build import NAMES, Problem, benchmark, example, linear_gaussian
from dpjax.problems.loops import car_following

__all__ = ["NAMES", "Problem", "benchmark", "car_following", "example", "linear_gaussian"]
