"""The paper's two baselines. Neither looks at the field, so neither is a bound on the real system."""

import numpy as np

from dpjax.errors import InputError, confidence_level, finite_number
from dpjax.problems.gaussian_process import fit_gaussian_process
from dpjax.support.binomial import upper_limit
from dpjax.system import columns
from dpjax.system.columns import Table
from dpjax.system.failure import Failure
from dpjax.system.study import Study

_MOST_ROWS = 5_000


def _check_scope(study: Study, baseline: str) -> None:
    if study.loop:
        raise InputError(f"loop: {baseline} takes no feedback loop. A smooth result has the simulation's own rate.")
    if not study.is_simulated:
        raise InputError(
            f"{baseline} needs a simulation, and the study has none. Give a table of runs, or every model."
        )


def mccp(study: Study, *, confidence: float = 0.95) -> float:
    """Monte Carlo with a one-sided Clopper-Pearson limit, on the simulation alone."""
    _check_scope(study, "MCCP")
    fails = study.failure.fails(study.simulation)
    return upper_limit(float(fails.mean()), len(fails), confidence_level(confidence))


def surrogate_run(study: Study, inputs: Table) -> Table:
    """Every signal, from Gaussian processes fitted to the benches and chained."""
    signals = {name: inputs[name] for name in study.graph.inputs}
    for name, component in study.components.items():
        bench = study.benches[name]
        if columns.row_count(bench) > _MOST_ROWS:
            raise InputError(
                f"SurrModel fits exact Gaussian processes, and {name!r} has over {_MOST_ROWS} rows. Thin it."
            )
        rows, at = columns.stack(bench, component.inputs), columns.stack(signals, component.inputs)
        for output in set(bench) - set(component.inputs):
            signals[output] = np.column_stack([fit_gaussian_process(rows, y).predict(at) for y in bench[output].T])
    return signals


def surr_model(study: Study, *, quantile: float = 0.95) -> float:
    """The simulation's failure rate with a safety margin Δ before each limit.

    Δ is this quantile of how far Gaussian processes fitted to the benches, chained and run on the
    simulation's inputs, come out beyond the simulation (the paper's signed deviation).
    """
    _check_scope(study, "SurrModel")
    failure = study.failure
    if not isinstance(failure, Failure):
        raise InputError("SurrModel needs a limit on one signal. Give the study a dpjax.Failure.")
    if not 0 <= finite_number(quantile, "quantile") <= 1:
        raise InputError(f"quantile is {quantile}. Give a fraction from 0 to 1.")
    simulated = study.simulation[failure.signal][:, 0]
    deviations = surrogate_run(study, study.simulation)[failure.signal][:, 0] - simulated
    fails = np.zeros(len(simulated), bool)
    if failure.above is not None:
        fails |= simulated > failure.above - np.quantile(deviations, quantile)
    if failure.below is not None:
        fails |= simulated < failure.below + np.quantile(-deviations, quantile)
    return float(fails.mean())
