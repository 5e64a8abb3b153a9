"""A feedback loop, cut at named signals so that the components form an acyclic graph for one *pass*."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dpjax import limits
from dpjax.errors import InputError, choice, finite_number, whole_number
from dpjax.system import columns
from dpjax.system.columns import Table

DIVERGED = 1e9  # times the largest value in the tables


@dataclasses.dataclass(frozen=True)
class Loop:
    """Outputs that come back as inputs. Only the smooth method takes one.

    Args:
        feedback: An input -> the output that it takes from the pass before.
        start: Each of those inputs -> its value in the first pass: a number, or the name of a field signal.
        steps: The passes are so many steps in time. The system fails if it does at any of them, and noise is drawn
            anew at each. Leave it out for a steady state: the stable one to which the passes lead.
    """

    feedback: Mapping[str, str]
    start: Mapping[str, float | str] = dataclasses.field(default_factory=dict)
    steps: int | None = None

    def __post_init__(self) -> None:
        feedback, start = self.feedback, self.start
        if not (isinstance(feedback, Mapping) and feedback and all(map(_is_name, (*feedback, *feedback.values())))):
            raise InputError(
                f"loop: 'feedback' is {feedback!r}. Give each input with the output that it takes from the pass "
                'before, as in { speed = "speed_next" }.'
            )
        if not isinstance(start, Mapping):
            raise InputError(f"loop: 'start' is {start!r}. Give each fed-back input with a number or a field signal.")
        for name in start:
            choice(name, feedback, "fed-back input in the loop's 'start':")
        for name in (name for name in feedback if name not in start):
            raise InputError(f"loop: {name!r} has no 'start'. Give it a number, or the name of a field signal.")
        first = {
            name: start[name] if _is_name(start[name]) else finite_number(start[name], f"loop: the start of {name!r}")
            for name in feedback
        }
        object.__setattr__(self, "feedback", dict(feedback))
        object.__setattr__(self, "start", first)
        if self.steps is not None:
            object.__setattr__(self, "steps", whole_number(self.steps, "loop: 'steps'", 1, limits.LOOP_STEPS))

    def _of(self, inputs: tuple[str, ...]) -> "Loop | None":
        """The part that feeds these inputs, in their order."""
        fed = [name for name in inputs if name in self.feedback]
        feedback, start = ({name: each[name] for name in fed} for each in (self.feedback, self.start))
        return Loop(feedback, start, self.steps) if fed else None  # type: ignore[arg-type]


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def first_state(loop: Loop, field: Table) -> Table:
    """The fed-back inputs in the first pass."""
    rows = columns.row_count(field)
    return {name: field[s] if isinstance(s, str) else np.full((rows, 1), s) for name, s in loop.start.items()}


def at_step(field: Table, in_time: Collection[str], step: int) -> Table:
    """The signals `in_time` have one value per step."""
    return field | {name: field[name][:, [min(step, field[name].shape[1] - 1)]] for name in in_time}
