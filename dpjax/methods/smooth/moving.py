"""The simulator for a design that moves: runs at other parameters, and a margin to the end of the benches' coverage."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from dpjax.diagnostics.coverage import Domain
from dpjax.diagnostics.lines import Line, line_of
from dpjax.simulator.types import Draws, Report, Response, Runs, Signal, System
from dpjax.support.arrays import Array, Columns, namespace, pytree, side_by_side, traced, without_gradient
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.outputs import Outcome
from dpjax.system.failure import limits_of
from dpjax.system.study import Study

_DEVIATIONS = 7.0  # of an even bench, about, between the limits of a component's trust

SetInputs = tuple[tuple[str, str], ...]  # an input of the runs, and the parameter that sets it


def set_inputs(study: Study) -> SetInputs:
    """A parameter may also be the start of a loop."""
    sources = {name: name for name in study.parameters} | dict(study.loop.start if study.loop else {})
    return tuple((name, str(source)) for name, source in sources.items() if source in study.parameters)


def runs_at(runs: Runs, inputs: SetInputs, values: Mapping[str, Array]) -> Runs:
    xp = namespace(runs, values)
    return runs._replace(inputs={**runs.inputs, **{own: xp.full((runs.size, 1), values[name]) for own, name in inputs}})


def lines_for_any_value(fitted: Fitted, name: str) -> dict[str, Line]:
    """By the label of each of a measured component's inputs: its domain along that, if all the field had one value."""
    study = fitted.study
    labels, chance = study.labels(study.components[name].inputs), fitted.chance(name)
    return {label: line_of(along, None, chance) for label, along in zip(labels, study.inputs_of(name).T, strict=True)}


@pytree
class _WithCoverage:
    """A part whose margin to distrust is also negative wherever the central system leaves its domain."""

    part: ComponentPart
    domain: Domain

    def __call__(self, signals: Mapping[str, Signal], runs: Runs, draws: Draws, active: Array) -> Response:
        response = self.part(signals, runs, draws, active)
        xp, points = namespace(runs.offsets), side_by_side(response.report.inputs)
        if traced(points):  # observable values move in steps, so they take the gradient of the real ones
            real = xp.concatenate([signals[name].values[0] for name, _ in self.part.inputs], axis=1)
            points = real + without_gradient(points - real)
        covered = xp.where(active[0], self.domain.margin(points), np.inf)
        return response._replace(to_distrust=xp.minimum(_DEVIATIONS * response.to_distrust, covered))

    def blank_report(self, runs: int) -> Report:
        return self.part.blank_report(runs)


@pytree
class _Graded(Outcome):
    """A yes or no with a limit between them. It lies as far to its side of that as its probit was from the other."""

    limit: float

    def at(
        self, inputs: Columns, model: Columns | None, normals: Columns, amounts: Mapping[int, Array], draws: Draws
    ) -> Columns:
        (level,) = Outcome.at(self, inputs, model, normals, amounts, draws)
        distance = abs(
            self.score(0, inputs, model and side_by_side(model), amounts, draws) + draws.widening * normals[0]
        )
        return (self.limit + namespace(level).where(level == self.levels.max(), 1.0, -1.0) * distance,)


def _graded(study: Study, part: ComponentPart) -> ComponentPart:
    """A jump has no gradient. Where only one limit reads it, it can be given one, and no run changes its result."""
    surrogate, signal = part.surrogate, part.outputs[0][0]
    readers = [*(own.inputs for own in study.components.values()), study.loop.feedback.values() if study.loop else ()]
    limits = [limit for limit in limits_of(study.failure) if limit.signal == signal]
    if (
        surrogate.width > 1
        or any(signal in own for own in readers)
        or len(limits) != 1
        or len(limits[0].thresholds) > 1
    ):
        return part
    if not surrogate.outcomes or not (outcome := surrogate.outcomes[0]).paths:
        return part
    if limits[0].fails({signal: outcome.levels}).sum() != 1:
        return part
    graded = _Graded(**vars(outcome), limit=np.float64(limits[0].thresholds[0]))
    return dataclasses.replace(part, surrogate=dataclasses.replace(surrogate, outcomes=(graded,)))


def with_coverage(fitted: Fitted, graded: bool = True) -> System:
    """Along a parameter itself, coverage is all or nothing. That is left out: see `lines_for_any_value`.

    Its outcomes can be `graded` only while the failure's limits stay as they are.
    """
    study, parts = fitted.study, []
    for name, part in fitted.parts.items():
        labels = study.labels(study.components[name].inputs)
        axes = [axis for axis, label in enumerate(labels) if label in study.parameters]
        part = _graded(study, part) if graded else part
        parts.append(part if part.bench is None else _WithCoverage(part, part.bench.domain.without_gaps_along(axes)))
    return dataclasses.replace(fitted.system, parts=tuple(parts), as_one_program=False)  # type: ignore[arg-type]
