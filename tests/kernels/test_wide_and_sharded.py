"""`squared_mmd` where it takes products of matrices, and where its samples lie on several devices."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dpjax
from tests.kernels.own import Rational

X, Y = np.random.default_rng(0).normal(size=(2, 601, 40))
Y = Y[:530] + 0.2
TWINS = np.vstack([X[:265], X[:265]]) + 1e-3 * Y  # each has a near neighbour, in its own sample and in the other


def by_scipy(x, y, lengthscale):
    def mean(a, b):
        return np.mean((1 + cdist(a / lengthscale, b / lengthscale, "sqeuclidean")) ** -0.5)

    return mean(x, x) + mean(y, y) - 2 * mean(x, y)


@pytest.mark.parametrize(("y", "lengthscale"), [(Y, 6.0), (Y, 1e-3), (TWINS, 3e-3)], ids=["long", "short", "twins"])
def test_wide_samples_keep_their_accuracy_in_single_precision(y, lengthscale):
    x, y = X.astype(np.float32), y.astype(np.float32)
    value, slope = jax.value_and_grad(lambda scale: dpjax.squared_mmd(dpjax.IMQ(), x, y, lengthscale=scale))(
        lengthscale
    )
    ahead, exact, behind = (by_scipy(x.astype(float), y.astype(float), lengthscale * by) for by in (1.001, 1, 0.999))
    assert value == pytest.approx(exact, rel=1e-4)
    assert slope * lengthscale == pytest.approx((ahead - behind) / 0.002, abs=2e-3 * exact)


@pytest.mark.parametrize(("make", "width"), [(Rational, 2), (dpjax.RBF, 32)])
def test_memory_is_linear_in_the_gradient_by_a_kernels_numbers(make, width):
    def scratch(rows):
        gradient = jax.grad(lambda number, x: dpjax.squared_mmd(make(number), x, x + 1, lengthscale=number))
        return jax.jit(gradient).lower(1.0, jnp.zeros((rows, width))).compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) < min(2.1 * scratch(50_000), 100_000 * 4_000)


SHARDED = """
import json, jax, numpy as np, dpjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
x, y = np.random.default_rng(0).normal(size=(2, 100, 3)).astype("f4")
y, weights = y[:77] + 0.5, np.linspace(1, 2, 77, dtype="f4")
def mmd(scale, x):
    return dpjax.squared_mmd(dpjax.RBF(), x, y, lengthscale=scale, y_weights=weights)
def figures(x):
    value, (by_scale, by_x) = jax.jit(jax.value_and_grad(mmd, (0, 1)))(2.0, x)
    return [float(mmd(2.0, x)), float(value), float(by_scale), *np.asarray(by_x)[-1].tolist()]
found = {"alone": figures(x)}
auto = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
found["auto"] = figures(placed := jax.device_put(x, NamedSharding(auto, P(("a", "b")))))
found["sums"] = [jax.jit(mmd).lower(2.0, each).compile().as_text().count("all-reduce") for each in (x, placed)]
with jax.set_mesh(explicit := jax.make_mesh((4,), ("a",), (AxisType.Explicit,))):
    found["explicit"] = figures(placed := jax.device_put(x, NamedSharding(explicit, P("a"))))
    found["matrix"] = float(dpjax.mmd_matrix(dpjax.RBF(2.0), placed, y, y_weights=weights).mean())
each = jax.shard_map(lambda scale: jax.grad(mmd)(scale[0], x)[None], mesh=auto, in_specs=P("a"), out_specs=P("a"))
found["mapped"] = jax.jit(each)(np.full(2, 2.0, "f4")).tolist()
print(json.dumps(found))
"""


@pytest.mark.slow
def test_sharded_samples_give_the_same_and_share_the_work():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    surroundings = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "PJRT_NPROC": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED], env=surroundings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["auto"] == pytest.approx(found["alone"], rel=1e-4)
    assert found["explicit"] == pytest.approx(found["alone"], rel=1e-4)
    assert found["matrix"] == pytest.approx(found["alone"][0], rel=1e-4)
    assert found["mapped"] == pytest.approx([found["alone"][2]] * 2, rel=1e-4)
    assert found["sums"][0] == 0 < found["sums"][1]
