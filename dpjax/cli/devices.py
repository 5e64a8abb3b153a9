"""`dpjax benchmark`: the same work on every device that JAX finds."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from dpjax import problems
from dpjax.kernels.families import RBF
from dpjax.kernels.functions import squared_mmd
from dpjax.results import summary
from dpjax.support.randomness import seeded
from dpjax.tuning.tuner import tune

_SIGNALS = 8
_REPEATS = 2
_STEPS = 10


class Timing(NamedTuple):
    work: str
    device: str
    seconds: float  # the least of a few runs, after compiling
    speed_up: float  # over the first CPU
    difference: float  # of the value, relative to the first CPU's in float64


def _mmd(rows: int, kind: Any) -> Callable[[], Any]:
    """On JAX's default device."""
    rng = seeded(0)
    x, y = (jax.numpy.asarray(rng.normal(shift, 1, (rows // 2, _SIGNALS)), kind) for shift in (0.0, 0.3))
    both = jax.value_and_grad(lambda scale: squared_mmd(RBF(), x, y, lengthscale=scale))
    return lambda: both(jax.numpy.full(_SIGNALS, 3.0, kind))


def _tuning() -> Callable[[], Any]:
    study = problems.benchmark("chained_solvers").study
    return lambda: (tune(study, method="paper", steps=_STEPS, progress=False).f_max, None)


def _time(work: Callable[[], Any]) -> tuple[float, float]:
    seconds = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        value, _ = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:]), float(value)


def timings(rows: int) -> Iterator[Timing]:
    works = {
        ("MMD and gradient", "float64"): lambda: _mmd(rows, np.float64),
        ("MMD and gradient", "float32"): lambda: _mmd(rows, np.float32),
        ("tune", f"{_STEPS} steps"): _tuning,
    }
    exact: dict[str, float] = {}
    for (name, detail), make in works.items():
        on_cpu = 0.0
        for device in dict.fromkeys([jax.devices("cpu")[0], *jax.local_devices()]):
            with jax.enable_x64(True), jax.default_device(device):
                seconds, value = _time(make())
            on_cpu = on_cpu or seconds
            label = f"{device.platform}:{device.id}" + f" ({device.device_kind})" * (device.platform != "cpu")
            difference = abs(value / exact.setdefault(name, value) - 1)
            yield Timing(f"{name}, {detail}", label, seconds, on_cpu / seconds, difference)


def describe(found: list[Timing], rows: int) -> str:
    cells = [(t.work, t.device, f"{t.seconds:.3f} s", f"{t.speed_up:.1f}x", f"{t.difference:.0e}") for t in found]
    lines = [
        f"MMD is on {rows:,} rows of {_SIGNALS} signals. Tuning is on two benches of 100 rows, by the paper's method.",
        "",
        *summary.table(("work", "device", "time", "speed-up", "difference"), cells),
        "",
        "Speed-up is over the CPU. Difference is relative, from the CPU's value in float64.",
    ]
    if len({each.device for each in found}) == 1:
        lines.append("JAX finds no other device. For a GPU, install JAX's package for it.")
    return "\n".join(lines)
