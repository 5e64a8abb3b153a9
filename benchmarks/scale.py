"""Time and memory on large inputs. Each case runs in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dpjax
from benchmarks import runner
from benchmarks.runner import Record
from dpjax import limits, problems
from dpjax.kernels.blocks import Sample
from dpjax.kernels.mmd import Anchor
from dpjax.methods.interface import Settings
from dpjax.methods.paper.method import Paper
from dpjax.methods.propagation.edge_terms import edge_terms
from dpjax.methods.propagation.walk import LARGE
from dpjax.problems.build import draw_problem, threshold_for
from dpjax.problems.systems import Part, System, normal
from dpjax.solvers.programs import Balls
from dpjax.support.compilation import compiled

# The input lengthscale as a share of the data-scaled one (about where tuning ends, and where it starts),
# and the cap on SCS in seconds.
LARGE_PROGRAMS = {"narrow": ("single_borehole", 0.25, 700), "smooth": ("single_four_branch", 1.0, 120)}


def cases() -> Iterator[Record]:
    yield {"part": "mmd", "name": "20000"}
    yield from ({"part": "tune", "name": name} for name in ("usual", "simulation", "components", "bench"))
    yield from ({"part": "huge", "name": method} for method in ("safeguarded", "paper"))
    yield from ({"part": "large", "name": name} for name in LARGE_PROGRAMS)


def _timed(function: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments, **options)), time.perf_counter() - began


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def mmd(rows: str) -> Record:
    rng = np.random.default_rng(0)
    simulated, field, bench = (rng.normal(size=(count, 8)) for count in (int(rows), 100, 100))

    def terms(log_scale: jax.Array, simulated: Sample, field: Sample, bench: jax.Array) -> jax.Array:
        anchor = Anchor.of(dpjax.RBF(), log_scale, simulated)
        return anchor.squared_mmd(field) + jnp.mean(anchor.gram(bench))

    ours = compiled(jax.value_and_grad(terms))
    arguments = (
        jnp.ones(8),
        *(Sample(jnp.asarray(p), jnp.full(len(p), 1 / len(p))) for p in (simulated, field)),
        bench,
    )
    (value, _), first = _timed(ours, *arguments)
    seconds, peak = min(_timed(ours, *arguments)[1] for _ in range(3)), _peak()

    from sklearn.metrics.pairwise import rbf_kernel

    def peer(size: int) -> float:
        def total(a: np.ndarray, b: np.ndarray) -> float:
            return rbf_kernel(a, b, gamma=0.5 * np.exp(-2)).sum()

        # The peer uses symmetry too.
        blocks = np.array_split(simulated, len(simulated) // size)
        own = sum((1 + (j > 0)) * total(a, b) for i, a in enumerate(blocks) for j, b in enumerate(blocks[i:]))
        own /= len(simulated) ** 2
        return sum(
            total(p, p) / len(p) ** 2 - 2 * total(p, simulated) / len(p) / len(simulated) + own for p in (field, bench)
        )

    theirs, peer_seconds = min((_timed(peer, size) for size in (250, 500, 1000, 2000)), key=lambda pair: pair[1])
    return {
        "seconds": seconds,
        "compile": first - seconds,
        "peer": peer_seconds,
        "gigabytes": peak,
        "error": float(value / theirs - 1),
    }


def _chain(components: int, bench_rows: int, simulation_rows: int) -> problems.Problem:
    names = [f"s{index}" for index in range(components)] + ["y"]
    parts = {f"c{i}": Part((names[i],), names[i + 1], lambda x: x + 0.05 * np.sin(2 * x)) for i in range(components)}
    system = System(parts, {"s0": normal(0, 1)}, {})
    return draw_problem(system, threshold_for(system, 0.05), 0.05, 2349, (bench_rows, bench_rows, simulation_rows))


def tune(name: str) -> Record:
    sizes = {
        "usual": (3, 100, 500),
        "simulation": (3, 100, 5000),
        "components": (30, 100, 500),
        "bench": (2, 1000, 500),
    }
    result, seconds = _timed(dpjax.tune, _chain(*sizes[name]).study, progress=False)
    return {"sizes": sizes[name], "seconds": seconds, "f_max": result.f_max, "gigabytes": _peak()}


def huge(method: str) -> Record:
    study = problems.linear_gaussian(bench_rows=10_000, field_rows=10_000, simulation_rows=10_000).study
    kernels = {"input->unit": dpjax.RBF(0.15), "unit->output": dpjax.RBF(0.5)}
    result, seconds = _timed(dpjax.bound, study, method=method, kernels=kernels)
    dpjax.verify(result, study)
    return {"seconds": seconds, "f_max": result.f_max, "gigabytes": _peak()}


def large(name: str) -> Record:
    from benchmarks.programs import Program, solve_ours, solve_peer

    system, share, cap = LARGE_PROGRAMS[name]
    study = problems.benchmark(system, bench_rows=1000, field_rows=100, biased_input=True).study

    def program(full_rows: int) -> Program:
        limits.FULL_SDP_ROWS = full_rows
        into, out = Paper(study, Settings("paper")).plan.edges.values()
        first, last = (
            edge_terms(into.data, into.scales.natural + np.log(share)),
            edge_terms(out.data, out.scales.natural),
        )
        return Program(last.source, Balls(*jax.tree.map(lambda part: part[None], (first.target, first.source))))

    record = {}
    for label, each in (("low_rank", program(0)), ("full", full := program(1000))):
        solve_ours(each, LARGE._replace(budget=0))
        solution, seconds = solve_ours(each, LARGE)
        record[label] = {"value": float(solution.value), "gap": float(solution.gap), "seconds": seconds}
    peak = _peak()
    peer = solve_peer(full, "SCS", eps=1e-4, time_limit_secs=min(cap, 21 * seconds))
    return record | {"scs": {key: min(value, 1e9) for key, value in peer._asdict().items()}, "gigabytes": peak}


def _in_float64(part: str, name: str) -> Record:
    with jax.enable_x64(True):
        return {"mmd": mmd, "tune": tune, "huge": huge, "large": large}[part](name)  # type: ignore[operator]


def measure(part: str, name: str) -> Record:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_float64, part, name).result()


if __name__ == "__main__":
    runner.main("scale", cases(), measure, __doc__)
