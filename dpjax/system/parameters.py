"""Parameters: system inputs that are chosen, and not sampled. A study holds each as a constant column of its field."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpjax import limits
from dpjax.errors import InputError, choice, concrete, finite_number
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.graph import Graph


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A system input that is chosen, such as a size, a set point or a gain.

    Args:
        value: At which every command takes it, and from which `optimize` starts.
        range: The lowest and the highest value that `optimize` may choose. Without one, it stays as it is.
        cost: Per unit of its value.
    """

    value: float
    range: Sequence[float] | None = None
    cost: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", finite_number(self.value, "a parameter's value"))
        if self.cost is not None:
            object.__setattr__(self, "cost", finite_number(self.cost, "a parameter's cost"))
        if self.range is None:
            return
        what = "an end of a parameter's range"
        ends = tuple(finite_number(end, what) for end in np.ravel(np.array(concrete(self.range, what), object)))
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"a parameter's range is {self.range!r}. Give [lowest, highest].")
        if not ends[0] <= self.value <= ends[1]:
            raise InputError(
                f"the value {self.value:.10g} is outside the range [{ends[0]:.10g}, {ends[1]:.10g}]. "
                "Give one within it, or widen the range."
            )
        object.__setattr__(self, "range", ends)


Parameters = Mapping[str, Parameter]


def checked_parameters(given: Any, graph: Graph) -> dict[str, Parameter]:
    """In the graph's order, which no renaming changes."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(own, Parameter) for own in given.values()):
        raise InputError("'parameters' is not a dict of dpjax.Parameter. Give one for each input that is chosen.")
    if len(given) > limits.PARAMETERS:
        raise InputError(f"the study has more than {limits.PARAMETERS} parameters, the limit. Fix some in the models.")
    for name in given:
        choice(name, graph.field, "system input among the parameters:")
    return {name: given[name] for name in graph.field if name in given}


def at_values(parameters: Parameters, values: Any) -> dict[str, Parameter]:
    if not isinstance(values, Mapping):
        raise InputError(f"the parameters' values are {values!r}. Give a dict, as in {{'gain': 1.4}}.")
    if values and not parameters:
        raise InputError("the study has no parameters. Name the inputs that are chosen in its 'parameters'.")
    changed = dict(parameters)
    for name, value in values.items():
        stated, number = parameters[choice(name, parameters, "parameter")], finite_number(value, f"parameter {name!r}")
        # An end of the range may have been through single precision.
        for end in stated.range or ():
            number = end if number == float(np.float32(end)) else number
        try:
            changed[name] = dataclasses.replace(stated, value=number)
        except InputError as error:
            raise InputError(f"parameter {name!r}: {error}") from None
    return changed


def values_of(parameters: Parameters) -> dict[str, float]:
    return {name: own.value for name, own in parameters.items()}


def stated_cost(parameters: Parameters, values: Mapping[str, Any]) -> Any:
    """At these values, which may be traced. None if no parameter has one."""
    costs = [own.cost * values[name] for name, own in parameters.items() if own.cost is not None]
    return sum(costs) if costs else None


def with_columns(table: Table, parameters: Parameters) -> Table:
    """With a constant column for each parameter that it lacks. An empty table gets one row."""
    rows = columns.row_count(table) if table else 1
    return table | {name: np.full((rows, 1), own.value) for name, own in parameters.items() if name not in table}
