"""Built-in studies whose true failure rate is known."""

from dpjax.problems.build import NAMES, Problem, benchmark, example, linear_gaussian
from dpjax.problems.loops import car_following
from dpjax.problems.sinks import heat_sink

__all__ = ["NAMES", "Problem", "benchmark", "car_following", "example", "heat_sink", "linear_gaussian"]
