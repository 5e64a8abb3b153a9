"""`explain`: what drives the failures, where they lie, and typical ones."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from dpjax.diagnostics.features import evenly
from dpjax.errors import InputError, probability
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.smooth.analysis import Analysis
from dpjax.questions import where
from dpjax.questions.along import along, check_input
from dpjax.questions.drivers import drivers
from dpjax.questions.explanation import Explanation
from dpjax.questions.plausible import prepare_smooth
from dpjax.results.tables import for_people
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws, Runs
from dpjax.support.phrases import share
from dpjax.surrogates.fitted import Fitted
from dpjax.system.columns import Table
from dpjax.system.study import Study
from dpjax.system.use import in_proportion

_LEAST_RUNS = 20  # with fewer failing ones, those that come nearest to it are explained too
_TYPICAL, _FIELD_RUNS, _SHOWN = 20, 20_000, 1_500  # runs in the table, runs that stand for the field, and in a picture
_NAMED, _WORTH_NAMING = 3, 0.1  # inputs, and the least share of one


def _worst_runs(analysis: Analysis) -> tuple[Runs, np.ndarray, int]:
    """Covered runs of the central system with their weights, and how many of them fail."""
    worst = analysis.survey.screening.worst
    if (count := int(np.sum(worst.priority > 0))) < _LEAST_RUNS:
        nearest = worst.take(np.flatnonzero(np.isfinite(worst.priority))[:_LEAST_RUNS])
        return nearest.runs, np.ones(nearest.runs.size), count
    # In a priority sample that has left runs out, each weighs at least as much as the first of those.
    threshold = max(worst.priority[-1], 0.0)
    failing = worst.take(worst.priority > threshold)
    return failing.runs, np.maximum(failing.weights, threshold), count


def _table(fitted: Fitted, runs: Runs, central: Draws) -> Table:
    """In time, a run has only the failure's signals, at its worst step."""
    signals = simulate(fitted.system, runs, central).signals
    outputs = {name: np.broadcast_to(values[0], (runs.size, values.shape[-1])) for name, values in signals.items()}
    return for_people({name: runs.inputs[name] for name in fitted.study.graph.field} | outputs, fitted.study)


def _remarks(analysis: Analysis, failing: int, shares: dict[str, float], places: list[where.Place]) -> Iterator[str]:
    if failing < _LEAST_RUNS:
        yield (
            f"The best estimate of the system fails in {failing or 'none'} of its runs. So this is about the "
            f"{_LEAST_RUNS} that come nearest to failing."
        )
    if places:
        yield " ".join([where.gist(places), *map(str, places)])
    elif shares:
        yield f"No single input marks the failures out. They are mostly due to {next(iter(shares))}."
    if analysis.uncovered > 0.1 * analysis.floor:
        yield f"This leaves out {share(analysis.uncovered)} of the field, which counts as failing for want of evidence."


def explain(
    study: Study,
    *,
    method: str = "safeguarded",
    by: str | None = None,
    require: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Explanation:
    """Rank the inputs, and each component's noise and units, by how much they drive failure.

    It explains the covered runs that fail in the central system, with sensors' offsets and shared noise at their worst.

    Args:
        method: Only "smooth" can. It must be named, since it assumes more than the default.
        by: An input or a parameter, along which to give F_max too.
        require: The highest F_max that is acceptable there.
    """
    settings = Settings(method, "jax", confidence, seed)
    require = None if require is None else probability(require, "require")
    with working_on(study), threadpool_limits(1):
        if by is not None:
            check_input(study, by)
        elif require is not None:
            raise InputError("a requirement is read off along an input. Name one as 'by', or leave it out.")
        smooth = prepare_smooth(study, settings, "cannot say what drives failure")
        analysis, fitted = smooth.analysis, smooth.analysis.fitted
        runs, weights, failing = _worst_runs(analysis)
        central = Draws.central(analysis.nuisance.widening)  # in which those runs failed
        shares, field = drivers(fitted, runs, weights, central), fitted.typical_runs(_FIELD_RUNS, "explain").inputs
        even = runs.take(in_proportion(weights, runs.size)).inputs

        places, scatter = [], {}
        for name in (name for name in shares if name in fitted.study.sampled_inputs):
            if name in study.levels:
                place = where.among_levels(name, fitted.study.levels[name], even[name], field[name])
            else:
                label = name if even[name].shape[1] == 1 else f"mean {name}"
                place = where.along_numbers(label, even[name].mean(axis=1), field[name].mean(axis=1))
                scatter[label] = even[name].mean(axis=1), evenly(field[name].mean(axis=1), _SHOWN)
            places += [place] if shares[name] >= _WORTH_NAMING and place.of_field < 0.8 else []
        return Explanation(
            failure=str(study.failure),
            f_max=smooth.floor,
            drivers=shares,
            where=list(_remarks(analysis, failing, shares, places[:_NAMED])),
            runs=_table(fitted, runs.take(np.unique(in_proportion(weights, _TYPICAL))), central),
            by=by,
            along=None if by is None else along(analysis, by),
            require=require,
            warnings=[str(note) for note in (*study.notes, *smooth.findings())],
            _scatter=dict(list(scatter.items())[:2]),
            _inputs=study.files,
        )
