"""One component as the smooth method sees it: a model, and the plausible versions of each output around it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from dpjax.errors import NoBoundError
from dpjax.evidence.dependence import Worth, bench_worth
from dpjax.evidence.features import evenly
from dpjax.evidence.regression import ROWS_PER_LEVEL
from dpjax.methods.smooth.curves import Curve
from dpjax.methods.smooth.frames import Choice, Sample, ranked_points
from dpjax.methods.smooth.outputs import (
    CENTRAL,
    SYSTEMS,
    Outcome,
    Quantity,
    Systems,
    calm,
    joined,
    likeness,
)
from dpjax.methods.smooth.parts import Part
from dpjax.methods.smooth.values import Values
from dpjax.system import categories, columns
from dpjax.system.component import run_model
from dpjax.system.study import Study

_LEAST_ROWS = 8  # and three more than the inputs. Fewer cannot test a curve
_RUNS = 300  # of the simulation, from which a model is read
_EARLIER = 8  # outputs of a component on whose noise the next may depend
_PREDICTED = 10_000  # bench rows, with their copies, from which a signal's values are judged
_NORMALS = 4_096  # per system and curve. Operating points that are so many apart share one

Chooser = Callable[[str, Sample], Choice]  # by the name of a fit


class Tested(NamedTuple):
    """A curve that was fitted to the bench."""

    column: int
    curve: Curve
    rows: np.ndarray  # of the bench
    level: tuple[np.ndarray, int] | None = None  # for an outcome, its levels and the one that the curve is for


class Response(NamedTuple):
    study: Study
    name: str
    part: Part
    source: str  # of the model: "function", "table", or "none" where the bench is better without
    read: Mapping[int, Curve]  # off the table, by column
    outcomes: list[tuple[np.ndarray, Outcome]]  # with their columns. Each is an input of all outputs after it
    exact: Mapping[int, Curve]
    quantities: Mapping[int, Quantity]
    tested: list[Tested]
    worth: Worth

    @property
    def bench(self) -> np.ndarray:
        return self.study.inputs_of(self.name)

    @property
    def measured(self) -> np.ndarray:
        return columns.stack(self.study.benches[self.name], self.labels_of)

    @property
    def labels_of(self) -> list[str]:
        return self.study.outputs_of(self.name)

    @property
    def chances(self) -> int:
        """How many random numbers one run takes."""
        return len(self.exact) + len(self.quantities) + sum(len(own) + 1 for own, _ in self.outcomes)

    def model(self, inputs: np.ndarray, systems: Systems) -> list[np.ndarray | None]:
        """Per column. It is NaN where the model fails."""
        width = self.chances - len(self.outcomes)
        if self.source == "function":
            return list(
                np.moveaxis(
                    _run(self.study, self.name, inputs.reshape(-1, inputs.shape[-1])).reshape(*inputs.shape[:-1], -1),
                    -1,
                    0,
                )
            )
        # Averaging a noisy table gives one smooth function, whose error the bench corrects like any model's.
        found = {i: calm(each, inputs, None, CENTRAL if each.noisy > 0.5 else systems) for i, each in self.read.items()}
        return [found.get(column) for column in range(width)]

    def run(
        self, inputs: np.ndarray, chance: np.ndarray, systems: Systems
    ) -> tuple[np.ndarray, list[np.ndarray | None]]:
        """The outputs, and the model's."""
        modelled = self.model(inputs, systems)
        failed = sum((0 * each for each in modelled if each is not None), np.zeros((1, 1, 1)))
        model = [None if each is None else np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in modelled]
        found = {}
        for number, (own, outcome) in enumerate(self.outcomes):
            values = outcome.at(inputs, _of(model, own), chance[..., [*own, len(model) + number]], systems)
            found |= dict(zip(own, np.moveaxis(values, -1, 0), strict=True))
            inputs = joined(inputs, values)
        found |= {column: calm(curve, inputs, model[column], systems) for column, curve in self.exact.items()}
        handed = _Handed(inputs)
        for column, quantity in self.quantities.items():
            found[column] = quantity.at(handed.inputs, model[column], chance[..., column], systems)
            handed = handed.after(quantity.curve, found[column], model[column])
        return joined(*(found[column][..., None] for column in range(len(model)))) + failed[..., None], model

    def like(self, outputs: np.ndarray) -> np.ndarray:
        """With each noisy output at the measured value of the same rank."""
        found, measured, units = outputs.copy(), self.measured, {}
        for column, (curve, _, _, values) in self.quantities.items():
            if curve.has_noise:
                spacing = np.min(values.measured[[3, -2]] - values.measured[[1, -4]])
                found[..., column] = values.like(outputs[..., column], spacing)
                units[column] = np.std(curve.frame.errors - curve.predicted) * curve.frame.unit / np.mean(curve.frame.warp.slope(values.measured))
        if len(own := list(units)) > 1:
            apart, nearest = KDTree(measured[:, own] / list(units.values())).query(found[..., own] / list(units.values()))
            found[..., own] = np.where(apart[..., None] < len(own) ** 0.5, measured[:, own][nearest], found[..., own])
        return found

    def curves_at(self, inputs: np.ndarray) -> list[tuple[Curve, np.ndarray, np.ndarray | None]]:
        """Each curve that a measurement can narrow, with what it is handed at these inputs [rows, d]."""
        outputs, modelled = self.run(inputs[None, None], np.zeros((1, 1, 1, self.chances)), CENTRAL)
        outputs, model = np.nan_to_num(outputs[0, 0]), [None if each is None else each[0, 0] for each in modelled]
        found = []
        for own, outcome in self.outcomes:
            for level, curve in enumerate(outcome.curves):
                found.append((curve, inputs, likeness(outcome.levels, _of(model, own), level)))
            inputs = joined(inputs, outputs[:, own])
        handed = _Handed(inputs)
        for column, (curve, *_) in self.quantities.items():
            found.append((curve, handed.inputs, model[column]))
            handed = handed.after(curve, outputs[:, column], model[column])
        return found


class _Handed(NamedTuple):
    """What a quantity depends on: the inputs, the outcomes, and the errors of the noisy quantities before it."""

    given: np.ndarray
    errors: tuple[np.ndarray, ...] = ()

    @property
    def inputs(self) -> np.ndarray:
        return joined(self.given, *self.errors[-_EARLIER:])

    def after(self, curve: Curve, values: np.ndarray, model: np.ndarray | None) -> "_Handed":
        return self._replace(errors=self.errors + (curve.error_of(values, model)[..., None],) * curve.has_noise)


def _of(model: list[np.ndarray | None], own: np.ndarray) -> np.ndarray | None:
    parts = [each[..., None] for column in own if (each := model[column]) is not None]
    return joined(*parts) if parts else None


def _run(study: Study, name: str, inputs: np.ndarray) -> np.ndarray:
    component = dataclasses.replace(study.components[name], model=study.callable_model(name))
    signals = columns.unstack(inputs, component.inputs, study.simulation)
    found = run_model(component, categories.decoded(signals, study.levels), None, study.levels)
    return columns.stack(categories.encoded(found, study.levels), study.outputs_of(name))


def _model(
    study: Study, name: str, needed: int, choose: Chooser
) -> tuple[str, dict[int, Curve], np.ndarray | None, np.ndarray]:
    """Its source, the curves that were read off the simulation, and its outputs and their doubt on the bench."""
    bench, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
    certain = np.zeros((len(bench), len(labels)))
    if study.callable_model(name) and np.all(np.isfinite(values := _run(study, name, bench))):
        return "function", {}, values, certain
    runs = columns.take(study.simulation, evenly(np.arange(columns.row_count(study.simulation)), _RUNS))
    inputs, outputs = study.inputs_of(name, runs), columns.stack(runs, study.outputs_of(name))
    if len(inputs) < needed:
        return "none", {}, None, certain
    read, values, doubt, point_of = {}, certain.copy(), certain.copy(), ranked_points(inputs)
    for column, label in enumerate(labels):
        sample = Sample(inputs, outputs[:, column], None, np.zeros(len(inputs)), point_of)
        curve = read[column] = Curve.of(sample, choose(f"table {label}", sample))
        mean, variance = curve.moments(bench, None) * (not curve.frame.exact)
        values[:, column] = curve.frame.warp.back(curve.frame.offset + curve.frame.unit * mean)
        doubt[:, column] = curve.frame.unit * np.sqrt(variance) / curve.frame.warp.slope(values[:, column])
    return "table", read, values, doubt


def _levels(study: Study, name: str, model: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The columns and the levels of each output that is an outcome: a category, 0 or 1, or one of any two values."""
    signals, found = study.outputs_of(name), []
    measured, points = columns.stack(study.benches[name], signals), len(np.unique(study.inputs_of(name), axis=0))
    for signal, (own,) in columns.unstack(np.arange(measured.shape[1])[None], signals, study.simulation).items():
        if signal in study.levels:
            found += [(own, np.eye(len(own)))] * (len(own) > 1)
            continue
        for column in own:
            values = np.unique(measured[:, column])
            # Two values that a model explains, or that a design of two points gives, are a quantity's.
            explained = model is not None and np.allclose(model[:, column], measured[:, column], 1e-9, 0)
            if set(values) <= {0, 1} or (len(values) == 2 and points >= 2 * ROWS_PER_LEVEL and not explained):
                found.append((np.array([column]), (np.array([0.0, 1.0]) if len(values) == 1 else values)[:, None]))
    return found


def respond(study: Study, name: str, part: Part, choose: Chooser) -> Response:
    inputs, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
    if (rows := len(inputs)) < (needed := max(_LEAST_ROWS, inputs.shape[1] + 3)):
        raise NoBoundError(
            f"component {name!r} has {rows} bench rows, too few to test that it responds smoothly. "
            f"Measure at least {needed}, or use the default method."
        )
    measured = columns.stack(study.benches[name], study.outputs_of(name))
    source, read, model, doubt = _model(study, name, needed, choose)

    def stream(purpose: str, column: int) -> np.random.Generator:
        """No seed enters it, so that no seed can be tried for a lower bound."""
        return study.generator(0, part.uses[0], f"{purpose} {column} ")

    def fitted(label: str, sample: Sample) -> Curve:
        return Curve.of(sample, choose(f"bench {label}", sample))

    tested, outcomes, residuals = [], [], []
    for own, levels in _levels(study, name, model):
        taken = np.all(measured[:, None, own] == levels, axis=2)
        order = np.argsort(-taken.sum(axis=0), kind="stable")
        levels, taken, left = levels[order], taken[:, order], np.arange(rows)
        modelled = source == "function" and np.array_equal(model[:, own], measured[:, own])
        for level in range(0 if modelled else np.count_nonzero(taken.any(axis=0)) - 1):
            like = likeness(levels, None if model is None else model[left][:, own], level)
            sample = Sample(
                inputs[left], 1.0 * taken[left, level], like, np.zeros(len(left)), ranked_points(inputs[left]), True
            )
            column = own[levels[level].argmax()]
            tested.append(Tested(column, fitted(labels[column], sample), left, (levels, level)))
            left = left[~taken[left, level]]
        outcomes.append((own, levels, modelled))
        inputs = np.hstack([inputs, measured[:, own]])
    handed, ranked = _Handed(inputs), functools.cache(lambda count: ranked_points(handed.inputs))
    for column in sorted(set(range(len(labels))) - {column for own, *_ in outcomes for column in own}):
        own = None if model is None else model[:, column]
        curve = fitted(
            labels[column],
            Sample(handed.inputs, measured[:, column], own, doubt[:, column], ranked(len(handed.errors))),
        )
        tested.append(Tested(column, curve, np.arange(rows)))
        handed = handed.after(curve, measured[:, column], own)

    for column, curve, own, level in tested:
        if level is None:
            share = np.mean((curve.frame.errors - curve.predicted) ** 2) * (curve.frame.unit / curve.frame.spread) ** 2
            residuals.append((curve.scores, min(share, 1.0)))
        elif len(own) == rows:
            # A random place within the outcome's share of the line, which is standard normal if the curve is right.
            signs, chance = 2 * curve.frame.sample.values - 1, stream("residuals", column).random(rows)
            residuals.append(
                (-signs * ndtri(np.maximum(chance * ndtr(signs * curve.predicted / curve.deviations), 1e-12)), 1.0)
            )
    scores = np.column_stack([np.zeros((rows, 0)), *(each for each, _ in residuals)])
    worth = bench_worth(study, name, scores, np.array([share for _, share in residuals]))
    rows_as_one = rows / worth.rows

    def normals(purpose: str, column: int, points: np.ndarray) -> np.ndarray:
        drawn = stream(purpose, column).standard_normal((min(points.max() + 1, _NORMALS), SYSTEMS))
        return np.pad(drawn, ((0, 0), (1, 0)))

    def sizes(purpose: str, column: int) -> np.ndarray:
        return (np.append(SYSTEMS / 2, stream(f"size of {purpose}", column).permutation(SYSTEMS)) + 0.5) / SYSTEMS

    exact, quantities, simulated = {}, {}, _Handed(inputs[None, None])
    for index, (column, curve, own, level) in enumerate(tested):
        if curve.frame.exact:
            exact[column] = curve
            continue
        curve = curve.drawn(
            normals("bench", column, part.points), part.points[own] % _NORMALS, sizes("bench", column), rows_as_one
        )
        tested[index] = tested[index]._replace(curve=curve)
        if level is None:
            quantity, sample = Quantity.of(curve, rows_as_one, rng := stream("noise", column)), curve.frame.sample
            own = None if sample.model is None else sample.model[None, None]
            run = simulated.inputs, own, rng.standard_normal((1, -(-_PREDICTED // rows), rows)), CENTRAL
            quantities[column] = quantity._replace(values=Values.of(sample.values, quantity.at(*run)[0]))
            simulated = simulated.after(curve, quantities[column].at(*run), own)
    built = []
    for own, levels, modelled in outcomes:
        surprises = 1 - sizes("surprises", own[0]) ** (1 / worth.rows)
        surprises[0] = 0.0
        built.append((own, Outcome(levels, [each.curve for each in tested if each.column in own], modelled, surprises)))
    used = {each.column for each in tested if each.curve.frame.with_model}
    used |= {column for own, outcome in built if outcome.curves or outcome.modelled for column in own}
    read = {
        column: curve.drawn(
            normals("table", column, point_of := curve.frame.sample.point_of), point_of, sizes("table", column), 1.0
        )
        for column, curve in read.items()
        if column in used
    }
    return Response(study, name, part, source if used else "none", read, built, exact, quantities, tested, worth)
