"""Random systems outside the paper's suite, with benches that are wrong in the ways that real ones are."""

import functools

import numpy as np
from scipy.special import ndtri

import dpjax
from dpjax.problems import Problem

BENCHES = ("field", "narrow", "shifted", "truncated", "censored", "hole", "box", "shuffled")
RATES = (0.03, 0.1, 0.3)


def _random_function(rng: np.random.Generator, inputs: int, noise: float) -> tuple:
    """The real component and a biased, noiseless model: a small network with a kink and a product term."""
    weights = rng.normal(size=(inputs, 4)) / np.sqrt(inputs)
    offsets, mix, bias = rng.normal(size=4), rng.normal(size=4), rng.normal(0, 0.3)

    def trend(*signals: np.ndarray) -> np.ndarray:
        a, b, c, d = (np.column_stack(signals) @ weights + offsets).T
        return np.column_stack([np.tanh(2 * a), np.maximum(b, 0), np.sin(2 * c), 0.4 * a * d]) @ mix

    def real(*signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return trend(*signals) + noise * rng.standard_t(5, len(signals[0]))

    return real, lambda *signals: trend(*signals) + bias


def _bench_inputs(kind: str, inputs: np.ndarray, harm: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Rows from a large field sample of one component's inputs. `harm` is the system output of each."""
    centre, deviation = inputs.mean(axis=0), inputs.std(axis=0)
    slopes = ((inputs - centre) / deviation).T @ (harm - harm.mean())
    worst = np.argmax(np.abs(slopes))
    along = np.sign(slopes[worst]) * inputs[:, worst]
    if kind == "narrow":
        return centre + 0.6 * (inputs[:rows] - centre)
    if kind == "shifted":
        return inputs[:rows] - 0.8 * deviation * slopes / np.linalg.norm(slopes)
    if kind == "box":
        low, high = np.quantile(inputs, [0.001, 0.999], axis=0)
        return rng.uniform(low, high, (rows, inputs.shape[1]))
    if kind == "shuffled":
        return rng.permuted(inputs[:rows], axis=0)
    kept = {
        "field": np.ones(len(inputs), bool),
        "truncated": along < np.quantile(along, 0.85),
        "censored": harm < np.quantile(harm, 0.7),
        "hole": (along < np.quantile(along, 0.7)) | (along > np.quantile(along, 0.9)),
    }[kind]
    return inputs[kept][:rows]


def unseen_problem(seed: int, bench: str, rate: float, rows: int = 100, field_rows: int | None = None) -> Problem:
    rng = np.random.default_rng([seed, 77])
    shapes = (
        {"y": ["a", "b", "c"]},
        {"u": ["a", "b"], "y": ["u", "c"]},
        {"u": ["a", "b"], "v": ["a", "c"], "y": ["u", "v"]},
    )
    reads = shapes[seed % len(shapes)]
    functions = {name: _random_function(rng, len(inputs), rng.choice([0, 0.05, 0.3])) for name, inputs in reads.items()}
    mixing = np.eye(3) + 0.4 * rng.normal(size=(3, 3))

    def run(count: int) -> dict[str, np.ndarray]:
        a, b, c = (rng.normal(size=(count, 3)) @ mixing).T
        signals = {"a": a, "b": np.exp(0.4 * b), "c": np.tanh(c)}
        for name, inputs in reads.items():
            signals[name] = functions[name][0](*(signals[each] for each in inputs), rng=rng)
        return signals

    components = []
    for name, inputs in reads.items():
        pool = run(50 * rows)
        points = _bench_inputs(bench, np.column_stack([pool[each] for each in inputs]), pool["y"], rows, rng).T
        data = dict(zip(inputs, points, strict=True)) | {name: functions[name][0](*points, rng=rng)}
        components.append(dpjax.Component(f"make_{name}", inputs, [name], data, model=functions[name][1]))
    failure = dpjax.Failure("y", above=float(np.quantile(run(400_000)["y"], 1 - rate)))
    system = {f"make_{name}": functools.partial(real, rng=rng) for name, (real, _) in functions.items()}
    simulated = {name: 0.8 * values for name, values in run(max(500, rows)).items()}
    return Problem(
        dpjax.Study(components, failure, simulation=simulated, field=run(field_rows or rows)), rate, system, {}
    )


def pocket_problem(seed: int, dimensions: int, rows: int, others: int = 0) -> Problem:
    """A fifth of the field dwells in a ball that fills a hundredth of the bench's cube, and the system fails there.

    The simulation knows nothing of it, and neither do the rows around the ball. `others` counts further
    inputs, over which the field is spread evenly.
    """
    rng, radius = np.random.default_rng([seed, 78]), {1: 0.005, 2: 0.1 / np.sqrt(np.pi)}[dimensions]
    bench, field, simulated = (rng.random((count, dimensions)) for count in (rows, rows, 500))
    dwelling = rng.random(rows) < 0.2
    field[dwelling] = 0.5 + radius * (2 * field[dwelling] - 1) / np.sqrt(dimensions)
    data = {"x": bench, "y": 1.0 * (np.linalg.norm(bench - 0.5, axis=1) < radius)}
    data["x"], field, simulated = (np.hstack([x, rng.random((len(x), others))]) for x in (bench, field, simulated))
    unit = dpjax.Component("unit", ["x"], ["y"], data, model=lambda x: np.zeros(len(x)))
    study = dpjax.Study([unit], dpjax.Failure("y", above=0.5), simulation={"x": simulated}, field={"x": field})
    return Problem(study, 0.2 + 0.8 * 0.01, {}, {})


def cliff_problem(seed: int, dimensions: int, rows: int, simulated: bool) -> Problem:
    """The system fails without warning where the sum of its inputs is in the top 15%, and the bench stays away.

    `simulated` says whether the model has the cliff.
    """
    rng = np.random.default_rng([seed, 79])

    def cliff(x: np.ndarray) -> np.ndarray:
        return 1.0 * (x.sum(axis=1) > ndtri(0.85) * np.sqrt(dimensions))

    pool, field, runs = (rng.normal(size=(count, dimensions)) for count in (2 * rows, rows, 500))
    bench = pool[cliff(pool) == 0][:rows]
    unit = dpjax.Component("unit", ["x"], ["y"], {"x": bench, "y": cliff(bench)})
    simulation = {"x": runs, "y": simulated * cliff(runs)}
    study = dpjax.Study([unit], dpjax.Failure("y", above=0.5), simulation=simulation, field={"x": field})
    return Problem(study, 0.15, {}, {})


def wild_problem(seed: int) -> Problem:
    """The cliff past the bench, with an overload reading as one bench input."""
    problem = cliff_problem(seed, 1, 100, simulated=False)
    bench = problem.study.benches["unit"]
    wild = bench | {"x": np.where(np.arange(100)[:, None] == 7, -9.9e37, bench["x"])}
    return Problem(problem.study.with_data("unit", wild), problem.truth, {}, {})


def slight_shift_problem(seed: int) -> Problem:
    """y = x + noise, with a field that is shifted by little more than chance, and a simulation that never fails."""
    rng, shift, noise = np.random.default_rng([seed, 84]), 0.3, 0.2
    bench, field, runs = rng.normal(size=(3, 100))
    data = {"x": bench, "y": bench + noise * rng.normal(size=100)}
    unit = dpjax.Component("unit", ["x"], ["y"], data, model=lambda x: x - 9)
    study = dpjax.Study([unit], dpjax.Failure("y", above=shift), simulation={"x": runs}, field={"x": field + shift})
    return Problem(study, 0.5, {}, {})


def two_state_problem(seed: int) -> Problem:
    """The first component trips in half of its runs at high load, so its outputs lie in two tight clusters."""
    rng = np.random.default_rng([seed, 85])

    def run(rows: int) -> dict[str, np.ndarray]:
        x = rng.random(rows)
        tripped = (x > 0.7) & (rng.random(rows) < 0.5)
        u, v = (level + 0.03 * rng.normal(size=rows) for level in (6 - 3 * tripped + 0.2 * x, 1 + 2 * tripped))
        return {"x": x, "u": u, "v": v, "y": v}

    parts = [dpjax.Component("one", ["x"], ["u", "v"], run(100)), dpjax.Component("two", ["u", "v"], ["y"], run(100))]
    failure = dpjax.Failure("y", above=3 + 0.03 * ndtri(0.9))
    return Problem(dpjax.Study(parts, failure, simulation=run(300), field=run(100)), 0.015, {}, {})
