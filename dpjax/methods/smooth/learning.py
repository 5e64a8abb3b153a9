"""From a component's bench and model to its response."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from dpjax.errors import NoBoundError
from dpjax.evidence.calibration import on_bench, signs_of_fitting
from dpjax.evidence.dependence import Worth, bench_worth
from dpjax.evidence.regression import ROWS_PER_LEVEL
from dpjax.evidence.sensors import coarse_steps, find_clips
from dpjax.methods.smooth.frames import Sample, ranked_points
from dpjax.methods.smooth.models import Fitter, Model
from dpjax.methods.smooth.outputs import CENTRAL, Outcome, Quantity, likeness
from dpjax.methods.smooth.parts import Part
from dpjax.methods.smooth.response import Handed, Response, Tested
from dpjax.methods.smooth.unclipping import unclipped
from dpjax.methods.smooth.values import Values
from dpjax.system import columns
from dpjax.system.study import Study

_LEAST_ROWS = 8  # and three more than the inputs. Fewer cannot test a curve
_PREDICTED = 10_000  # bench rows, with their copies, from which a signal's values are judged


def _levels(
    study: Study, name: str, measured: np.ndarray, model: np.ndarray | None
) -> Iterator[tuple[np.ndarray, ...]]:
    """The columns and the levels of each output that is an outcome: a category, 0 or 1, or one of any two values."""
    numbers = columns.unstack(np.arange(measured.shape[1])[None], study.outputs_of(name), study.simulation)
    points = len(np.unique(study.inputs_of(name), axis=0))
    for signal, (own,) in numbers.items():
        if signal in study.levels and len(own) > 1:
            yield own, np.eye(len(own))
        for column in () if signal in study.levels else own:
            values = np.unique(measured[:, column])
            # Two values that a model explains, or that a design of two points gives, are a quantity's.
            explained = model is not None and np.allclose(model[:, column], measured[:, column], 1e-9, 0)
            if set(values) <= {0, 1} or (len(values) == 2 and points >= 2 * ROWS_PER_LEVEL and not explained):
                yield np.array([column]), (np.array([0.0, 1.0]) if len(values) == 1 else values)[:, None]


def _worth(name: str, part: Part, tested: list[Tested]) -> Worth:
    """Of the bench, by how its residuals hang together. Each counts by its share of its output's variance."""
    scores, shares = [np.zeros((len(part.points), 0))], []
    for column, curve, rows in tested:
        frame = curve.frame
        if not frame.sample.outcome:
            scores.append(curve.scores)
            shares.append(min(np.mean((frame.errors - curve.predicted) ** 2) * (frame.unit / frame.spread) ** 2, 1.0))
        elif len(rows) == len(part.points):
            # A random place within the outcome's share of the line, which is standard normal if the curve is right.
            signs, chance = 2 * frame.sample.values - 1, part.stream(f"residuals {column}").random(len(rows))
            scores.append(-signs * ndtri(np.maximum(chance * ndtr(signs * curve.predicted / curve.deviations), 1e-12)))
            shares.append(1.0)
    return bench_worth(part.study, name, np.column_stack(scores), np.array(shares))


def _quantities(part: Part, tested: list[Tested], given: np.ndarray, rows_as_one: float) -> dict[int, Quantity]:
    """Each is run on its own bench, to see which of the values that it would take are never measured."""
    found, handed = {}, Handed(given[None, None])
    for column, curve, rows in tested:
        if not (sample := curve.frame.sample).outcome and not curve.frame.exact:
            quantity = Quantity.of(curve, rows_as_one, rng := part.stream(f"noise {column}"))
            model = None if sample.model is None else sample.model[None, None]
            run = handed.inputs, model, rng.standard_normal((1, max(_PREDICTED // len(rows), 4), len(rows))), CENTRAL
            found[column] = quantity._replace(values=Values.of(sample.values, quantity.at(*run)[0]))
            handed = handed.after(curve, found[column].at(*run), model)
    return found


def learn(study: Study, name: str, part: Part, fit: Fitter) -> Response:
    bench, labels = study.inputs_of(name), study.labels(study.outputs_of(name))
    measured = columns.stack(study.benches[name], study.outputs_of(name))
    if study.components[name].exact:
        return Response(bench, measured, Worth(0.0), part, Model(study, name, "function"), [], {}, {}, [])
    if (rows := len(bench)) < (needed := max(_LEAST_ROWS, bench.shape[1] + 3)):
        raise NoBoundError(
            f"component {name!r} has {rows} bench rows, too few to test that it responds smoothly. "
            f"Measure at least {needed}, or use the default method."
        )
    model, modelled, doubt = Model.of(study, name, needed, fit)
    clips, exactly = list(find_clips(study, name)), modelled if model.source == "function" else on_bench(study, name)
    doubts = list(signs_of_fitting(study, name, modelled if exactly is None else exactly))
    tested, kinds, given = [], [], bench
    for own, levels in _levels(study, name, measured, modelled):
        taken = np.all(measured[:, None, own] == levels, axis=2)
        order = np.argsort(-taken.sum(axis=0), kind="stable")
        levels, taken, left = levels[order], taken[:, order], np.arange(rows)
        said = None if modelled is None else modelled[:, own]
        right = model.source == "function" and said is not None and np.array_equal(said, measured[:, own])
        for level in range(0 if right else np.count_nonzero(taken.any(axis=0)) - 1):
            like, column = likeness(levels, None if said is None else said[left], level), own[levels[level].argmax()]
            sample = Sample(given[left], 1.0 * taken[left, level], like, 0.0 * left, ranked_points(given[left]), True)
            tested.append(Tested(column, fit(f"bench {labels[column]}", sample), left))
            left = left[~taken[left, level]]
        kinds.append((own, levels, right))
        given = np.hstack([given, measured[:, own]])
    # A coarse reading stands for any value that rounds to it. Left as it is, it would pass for a staircase.
    for column, step in (steps := coarse_steps(study, name, modelled)).items():
        measured[:, column] += step * ((part.stream(f"steps {column}").permutation(rows) + 0.5) / rows - 0.5)
    handed, ranked = Handed(given), functools.cache(lambda errors: ranked_points(handed.inputs))
    for column in sorted(set(range(len(labels))).difference(*(own for own, *_ in kinds))):
        said = None if modelled is None else modelled[:, column]
        points = ranked(len(handed.errors))
        sample = Sample(handed.inputs, measured[:, column], said, doubt[:, column], points, unaided=said is None)
        if clipped := [clip for clip in clips if clip.column == column]:
            others, rng = functools.partial(fit, f"unclipped {labels[column]}"), part.stream(f"clips {column}")
            measured[:, column] = unclipped(sample, clipped, needed, others, rng)
            sample = sample._replace(values=measured[:, column])
        tested.append(Tested(column, fit(f"bench {labels[column]}", sample), np.arange(rows)))
        handed = handed.after(tested[-1].curve, measured[:, column], said)

    worth = _worth(name, part, tested)
    tested = [
        Tested(column, curve.drawn(part, f"bench {column}", part.points[own], rows / worth.rows), own)
        for column, curve, own in tested
    ]
    used, outcomes = {column for column, curve, _ in tested if curve.frame.with_model}, []
    for own, levels, right in kinds:
        surprises = 1 - part.quantiles(f"surprises {own[0]}") ** (1 / worth.rows)
        curves = [curve for column, curve, _ in tested if column in own]
        outcomes.append(Outcome(own, levels, curves, right, np.append(0.0, surprises[1:])))
        used |= set(own) if curves or right else set()
    exact = {column: curve for column, curve, _ in tested if curve.frame.exact}
    quantities = _quantities(part, tested, given, rows / worth.rows)
    return Response(
        bench, measured, worth, part, model.drawn(used, part), outcomes, exact, quantities, tested, clips, steps, doubts
    )
