"""`dpjax benchmark`: the same work on every device that JAX finds."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax import layers
from dpjax.kernels.families import RBF
from dpjax.kernels.functions import mmd_matrix, squared_mmd
from dpjax.results import summary
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws
from dpjax.support.randomness import seeded
from dpjax.surrogates.fit import fit
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import SYSTEMS
from dpjax.system.component import Component
from dpjax.system.failure import Failure
from dpjax.system.loop import Loop
from dpjax.system.study import Study

_REPEATS = 2
_BENCH_ROWS, _STEPS, _RUNS = 100, 20, 512

Work = Callable[[], Sequence[Any]]  # it gives the arrays to compare, on JAX's default device


class Timing(NamedTuple):
    work: str
    device: str
    seconds: float  # the least of a few runs, after compiling
    speed_up: float  # over the first CPU
    difference: float  # the largest of the value and any gradient, relative to the first CPU's first
    agrees: bool


def _mmd(rows: int, signals: int, kind: Any) -> Work:
    rng = seeded(0)
    x, y = (jnp.asarray(rng.normal(shift, 1, (rows // 2, signals)), kind) for shift in (0.0, 0.3))
    both = jax.value_and_grad(lambda scale: squared_mmd(RBF(), x, y, lengthscale=scale))
    return lambda: both(jnp.full(signals, signals**0.5, kind))


def _sdp() -> Work:
    rng, kernel = seeded(0), RBF(0.7)
    bench, field, simulated = rng.normal([[0.0], [0.0], [0.3]], 1, (3, _BENCH_ROWS))
    objective = mmd_matrix(kernel, np.tanh(bench) + rng.normal(0, 0.1, _BENCH_ROWS), np.tanh(simulated))
    gram, square = mmd_matrix(kernel, bench, simulated), squared_mmd(kernel, field, simulated)
    return lambda: [layers.propagation(objective, gram, square).value]


@functools.cache
def _lag() -> Fitted:
    """One with a misfit model. A fit can magnify rounding, so all devices get the one that the first has made."""
    rng = seeded(0)
    level, load = rng.uniform(-4, 4, (2, _BENCH_ROWS))
    bench = {"level": level, "load": load, "next": 0.7 * level + np.tanh(load / 2) + rng.normal(0, 0.02, _BENCH_ROWS)}
    lag = Component("lag", ["level", "load"], ["next"], bench, model=lambda level, load: 0.7 * level + jnp.tanh(load))
    loop, field = Loop({"level": "next"}, {"level": 0.0}, _STEPS), {"load": rng.normal(size=_RUNS)}
    return fit(Study([lag], Failure("next", above=3.0), field=field, loop=loop))


def _simulator() -> Work:
    """In all plausible systems."""
    fitted = _lag()
    runs, draws = fitted.typical_runs(_RUNS, "benchmark"), Draws.beside_central(np.arange(1, SYSTEMS + 1))
    return lambda: (np.mean(simulate(fitted.system, runs, draws).to_failure),)


def _time(work: Work) -> tuple[float, list[np.ndarray]]:
    seconds = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        results = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:]), [np.asarray(own, float) for own in results]


def _difference(results: list[np.ndarray], first: list[np.ndarray]) -> float:
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(results, first, strict=True)]))


def timings(rows: int) -> Iterator[Timing]:
    # By what is computed and how: the work, and the difference that rounding or the solver's gap may cause.
    works: dict[tuple[str, str], tuple[Callable[[], Work], float]] = {
        ("MMD of 8 signals", "float64"): (lambda: _mmd(rows, 8, np.float64), 1e-9),
        ("MMD of 8 signals", "float32"): (lambda: _mmd(rows, 8, np.float32), 1e-3),
        ("MMD of 256 signals", "float64"): (lambda: _mmd(rows, 256, np.float64), 1e-9),
        ("MMD of 256 signals", "float32"): (lambda: _mmd(rows, 256, np.float32), 1e-3),
        ("SDP", f"{_BENCH_ROWS} rows"): (_sdp, 1e-3),
        ("simulator", f"{SYSTEMS} systems"): (_simulator, 1e-3),
    }
    first: dict[str, list[np.ndarray]] = {}
    for (name, detail), (make, allowed) in works.items():
        on_cpu = 0.0
        for device in dict.fromkeys([jax.devices("cpu")[0], *jax.local_devices()]):
            with jax.enable_x64(True), jax.default_device(device):
                seconds, results = _time(make())
            on_cpu = on_cpu or seconds
            label = f"{device.platform}:{device.id}"
            if device.platform != "cpu":
                label += f" ({device.device_kind})"
            difference = _difference(results, first.setdefault(name, results))
            yield Timing(f"{name}, {detail}", label, seconds, on_cpu / seconds, difference, difference <= allowed)


def describe(found: list[Timing], rows: int) -> str:
    cells = [(t.work, t.device, f"{t.seconds:.3f} s", f"{t.speed_up:.1f}x", f"{t.difference:.0e}") for t in found]
    lines = [
        f"Each MMD has {rows:,} rows, and its gradient. The simulator runs a loop of {_STEPS} steps {_RUNS} times.",
        "",
        *summary.table(("work", "device", "time", "speed-up", "difference"), cells),
        "",
        "Speed-up is over the CPU. Difference is relative, from the CPU's first value and gradient.",
    ]
    for each in found:
        if not each.agrees:
            lines.append(f"{each.work} on {each.device} DISAGREES. Do not trust a bound from that device.")
    if len({each.device for each in found}) == 1:
        lines.append("JAX finds no other device. For a GPU, install JAX's package for it.")
    elif all(each.agrees for each in found):
        lines.append("All devices agree.")
    return "\n".join(lines)
