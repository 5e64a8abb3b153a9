"""Fields as engineers have them: a log of trips, a complete year, and a load collective.

Each is bounded as it is, and then as a peer: the same rows shuffled, or the rows that the collective sums up.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

import dpjax
from benchmarks import real, runner
from benchmarks.markdown import invalid, percent, table, where
from benchmarks.runner import Record
from dpjax.system import columns

METHODS = {"safeguarded": "default", "smooth": "smooth"}
# The bench rows, the methods and the draws of each kind. The default method's time is quadratic in the bench rows.
_RUNS = (
    ("trips", 100, METHODS, 40),
    ("trips", 1_000, ["smooth"], 40),
    ("year", 100, METHODS, 20),
    ("collective", 100, METHODS, 20),
)
_TITLES = {
    "trips": ("half of the car's trips, with `group`", "shuffled"),
    "year": ("a turbine year, `complete`", "shuffled, not `complete`"),
    "collective": ("a collective with `weight`, `complete`", "one row per hour"),
}
_HOURS, _CLASSES = 5_000, 12  # of the collective, and per signal

Studies = tuple[dpjax.Study, dpjax.Study, float]  # the study, its peer and the truth


def cases() -> Iterator[Record]:
    for kind, rows, methods, draws in _RUNS:
        for method, seed in itertools.product(methods, runner.seeds(draws) if real.available() else ()):
            yield {"kind": kind, "rows": rows, "method": method, "seed": seed}


def _shuffled(study: dpjax.Study, seed: int) -> dpjax.Study:
    order = np.random.default_rng([seed, 89]).permutation(study.whole_field_rows)
    return real.with_field(study, columns.take(study.whole_field, order))


def trips(seed: int, rows: int) -> Studies:
    problem = real.trips_problem(seed, rows)
    return problem.study, _shuffled(problem.study, seed), problem.truth


def year(seed: int, rows: int) -> Studies:
    study, truth = (problem := real.year_problem(seed, rows)).study, problem.truth
    return real.with_field(study, dpjax.Rows(study.whole_field, complete=True)), _shuffled(study, seed), truth


def collective(seed: int, rows: int) -> Studies:
    """Hours in classes of load and speed, on a noisy component. About 3% of them fail."""
    rng, noise = np.random.default_rng([seed, 90]), 0.05

    def heat(load: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return load**2 + 0.5 * speed + 0.2 * np.sin(3 * load * speed)

    hours = (np.floor(rng.beta([2, 3], [4, 3], (_HOURS, 2)) * _CLASSES) + 0.5) / _CLASSES
    classes, counts = np.unique(hours, axis=0, return_counts=True)
    load, speed = rng.random((2, rows))
    bench = {"load": load, "speed": speed, "heat": heat(load, speed) + rng.normal(0, noise, rows)}
    part = dpjax.Component("gear", ["load", "speed"], ["heat"], bench, model=lambda load, speed: load**2 + 0.6 * speed)
    summed = dpjax.Rows({"load": classes[:, 0], "speed": classes[:, 1], "hours": counts}, weight="hours", complete=True)
    listed = dpjax.Rows({"load": hours[:, 0], "speed": hours[:, 1]}, complete=True)
    limit = float(np.quantile(heat(*hours.T), 0.97))
    study, peer = (dpjax.Study([part], dpjax.Failure("heat", above=limit), field=each) for each in (summed, listed))
    return study, peer, float(np.mean(norm.sf(limit, heat(*hours.T), noise)))


def measure(kind: str, rows: int, method: str, seed: int) -> Record:
    study, peer, truth = {"trips": trips, "year": year, "collective": collective}[kind](seed, rows)
    return {"truth": truth, "f_max": runner.tuned(study, method=method), "peer": runner.tuned(peer, method=method)}


def summary() -> str:
    found = []
    for kind, rows, methods, _ in _RUNS:
        for method in methods:
            runs = where(runner.load("fields"), kind=kind, rows=rows, method=method)
            own, peer = percent(runs), percent(runs, "peer")
            figures = (f"{np.median(each):.2g}%" for each in (percent(runs, "truth"), own, peer))
            ratios = f"{np.median(own) / np.median(peer):.2f}", f"{np.max(own / peer):.2f}"
            found.append(
                (*_TITLES[kind], f"{rows:,}", METHODS[method], f"{invalid(runs)} of {len(runs)}", *figures, *ratios)
            )
    header = ("field", "peer", "bench rows", "method", "invalid", "truth", "F_max", "peer's", "ratio", "highest ratio")
    return table(header, found)


if __name__ == "__main__":
    runner.main("fields", cases(), measure, __doc__)
