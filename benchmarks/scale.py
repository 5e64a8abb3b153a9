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
from dpjax.methods.interface import Settings
from dpjax.methods.paper.method import Paper
from dpjax.methods.propagation.edge_terms import edge_terms
from dpjax.methods.propagation.walk import LARGE
from dpjax.solvers.programs import Balls

# The input lengthscale as a share of the data-scaled one (about where tuning ends, and where it starts),
# and the cap on SCS as a multiple of dpjax's time.
LARGE_PROGRAMS = {"narrow": ("single_borehole", 0.25, 8), "smooth": ("single_four_branch", 1.0, 22)}
MMD_ROWS = 20_000


def cases() -> Iterator[Record]:
    yield from ({"part": "mmd", "name": precision} for precision in ("float32", "float64"))
    yield from ({"part": "large", "name": name} for name in LARGE_PROGRAMS)


def _timed(function: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments, **options)), time.perf_counter() - began


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def mmd(precision: str) -> Record:
    rng = np.random.default_rng(0)
    x, y = (rng.normal(shift, 1, (MMD_ROWS // 2, 8)).astype(precision) for shift in (0.0, 0.3))
    ours = jax.value_and_grad(lambda scale: dpjax.squared_mmd(dpjax.RBF(), x, y, lengthscale=scale))
    scale = jnp.full(8, 3.0, precision)
    (value, _), first = _timed(ours, scale)
    seconds, peak = min(_timed(ours, scale)[1] for _ in range(5)), _peak()

    from sklearn.metrics.pairwise import rbf_kernel

    def peer(size: int) -> float:
        # The peer uses symmetry too.
        blocks = [(sign, part) for sign, each in ((1, x), (-1, y)) for part in np.array_split(each, len(each) // size)]
        pairs = (
            (s * t * (1 + (j > 0)), a, b) for i, (s, a) in enumerate(blocks) for j, (t, b) in enumerate(blocks[i:])
        )
        return sum(factor * float(rbf_kernel(a, b, gamma=0.5 / 9).sum()) for factor, a, b in pairs) / len(x) ** 2

    theirs, peer_seconds = min((_timed(peer, size) for size in (250, 500, 1000, 2000) * 2), key=lambda pair: pair[1])
    return {
        "seconds": seconds,
        "compile": first - seconds,
        "peer": peer_seconds,
        "gigabytes": peak,
        "error": float(value) / theirs - 1,
    }


def large(name: str) -> Record:
    from benchmarks.programs import Program, attained, solve_ours, solve_peer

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
        first = solve_ours(each, LARGE)[1]
        solution, seconds = solve_ours(each, LARGE)
        record[label] = {"value": float(solution.value), "gap": float(solution.gap), "seconds": seconds, "first": first}
    peak = _peak()
    peer = solve_peer(full, "SCS", eps=1e-6, time_limit_secs=cap * seconds)
    scs = {key: min(value, 1e9) for key, value in peer._asdict().items()}
    return record | {"scs": scs, "attained": attained(full, solution), "gigabytes": peak}


def _in_float64(part: str, name: str) -> Record:
    with jax.enable_x64(True):
        return {"mmd": mmd, "large": large}[part](name)  # type: ignore[operator]


def measure(part: str, name: str) -> Record:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_float64, part, name).result()


if __name__ == "__main__":
    runner.main("scale", cases(), measure, __doc__)
