"""Studies for the questions that follow a bound, each with its real answer."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.stats import qmc

import dpjax
from dpjax import problems
from dpjax.problems.build import run_system
from dpjax.problems.systems import SYSTEMS
from dpjax.support.randomness import seeded
from dpjax.system.columns import named_generator

CAUSES = ("an input", "an input with a bystander", "two that move together", "both ends", "noise", "units")
_NOISE = 0.02  # of the distance from the median output to the limit
_LEAD = 1.3  # times the next cause's effect, that the leading one has


@functools.cache
def _real_outputs(name: str) -> np.ndarray:
    return run_system(SYSTEMS[name], seeded(0), 1_000_000)["y"]


def rate_above(name: str) -> Callable[[float], float]:
    """The real rate of one of the paper's systems, given the limit."""
    return lambda limit: float(np.mean(_real_outputs(name) > limit))


def variants(seed: int, name: str, is_doubled: bool, is_redrawn: bool = False) -> tuple[dpjax.Study, dpjax.Study]:
    """One of the paper's systems, and the same with another bench of its last component, of 100 rows with little noise.

    That component is the same, or reads so much higher that the rate goes from 1% to 2%. If the study `is_redrawn`,
    all of its other tables are new too.
    """
    median, second, first = np.quantile(_real_outputs(name), [0.5, 0.98, 0.99])
    a, b = (
        problems.benchmark(name, seed=own, designed_bench=True, field_rows=3_000).study for own in (seed, seed + 10**6)
    )
    last, rng = a.graph.order[-1], named_generator(seed, "noise")

    def bench(study: dpjax.Study, offset: float) -> dict[str, np.ndarray]:
        noise = _NOISE * (first - median) * rng.standard_normal(study.benches[last]["y"].shape)
        return study.benches[last] | {"y": study.benches[last]["y"] + offset + noise}

    return a.with_data(last, bench(a, 0.0)), (b if is_redrawn else a).with_data(
        last, bench(b, is_doubled * (first - second))
    )


def driven(seed: int, cause: str) -> tuple[dpjax.Study, str]:
    """Two components with misfit models that fail in 2% of their runs, and the cause that leads in the real system.

    Four standard normal inputs, the first component's noise and its units add up to one score, which the second bends.
    The leading cause has the largest weight in that sum, or else enters it by its size.
    """
    rng, names = named_generator(seed, "driven"), ["a", "b", "c", "d"]
    weights, order = rng.uniform(0.2, 1.0, 4) * rng.choice([-1, 1], 4), rng.permutation(4)
    lead, other = order[:2]
    strongest = _LEAD * np.abs(weights).max()
    noise, spread = (strongest if cause == kind else 0.1 for kind in ("noise", "units"))
    correlation = np.eye(4)
    if cause not in ("noise", "units"):
        weights[lead] = strongest * (1.7 if cause == "both ends" else np.sign(weights[other]))  # |x| varies less
    if cause in CAUSES[1:3]:
        correlation[[lead, other], [other, lead]] = 0.9
        weights[other] *= cause == "two that move together"

    def score(inputs: np.ndarray) -> np.ndarray:
        return np.where((np.arange(4) == lead) & (cause == "both ends"), np.hypot(inputs, 0.3) - 0.85, inputs) @ weights

    def field(rows: int) -> np.ndarray:
        return rng.multivariate_normal(np.zeros(4), correlation, rows, method="cholesky")

    def bent(values: np.ndarray) -> np.ndarray:
        return values + 0.03 * values**2

    inputs, units = 1.4 * field(200), np.arange(200) % 20
    read = (
        score(inputs)
        + noise * rng.standard_normal(200)
        + spread * stats.norm.ppf((rng.permutation(20) + 0.5) / 20)[units]
    )
    bench = dpjax.Rows(dict(zip(names, inputs.T, strict=True)) | {"u": read, "unit": units}, group="unit")
    real = score(field(100_000)) + np.hypot(noise, spread) * rng.standard_normal(100_000)
    middle = 1.5 * np.abs(real).max() * (2 * qmc.LatinHypercube(1, seed=rng).random(40)[:, 0] - 1)
    components = [
        dpjax.Component("first", names, "u", bench, model=lambda *own: 0.3 * sum(own)),
        dpjax.Component("second", "u", "y", {"u": middle, "y": bent(middle)}, model=lambda u: u),
    ]
    failure = dpjax.Failure("y", above=float(bent(np.quantile(real, 0.98))))
    study = dpjax.Study(components, failure, field=dict(zip(names, field(5_000).T, strict=True)))
    return study, f"{cause} of first" if cause in ("noise", "units") else names[lead]
