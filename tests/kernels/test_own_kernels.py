"""A subclass of `Kernel` runs with whatever it has stored."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import dpjax
from dpjax import RBF, Kernel
from tests.helpers import unit_study

X = np.random.default_rng(0).normal(size=30)
STUDY, EDGE = unit_study(X, X + 0.3, simulated=X[::-1] * 1.2), "input->unit"


class Stored(Kernel):
    def __init__(self, width=1.0):
        super().__init__(1.0)
        self.width = width

    def evaluate(self, x, y):
        return jnp.exp(-0.5 * jnp.sum(((x - y) / self.width) ** 2))


class Required(Stored):
    def __init__(self, width):
        super().__init__(np.array([width]))


@dataclasses.dataclass(frozen=True)
class Field(Kernel):
    width: np.ndarray = None
    evaluate = Stored.evaluate


class FromBuiltIn(RBF):
    def evaluate(self, x, y):
        return super().evaluate(x / 3, y / 3)


def radius(kernel):
    return dpjax.bound(STUDY, method="paper", kernels={EDGE: kernel}).edges[EDGE].bound


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [Stored(3.0), Required(3.0), Field(1.0, width=np.array([3.0])), FromBuiltIn(1.0)])
def test_parameters_count_wherever_they_are_kept(kernel):
    assert radius(kernel) == pytest.approx(radius(RBF(3.0)))


def test_a_changed_parameter_is_not_served_from_compiled_code():
    kernel = Stored(3.0)
    radius(kernel)
    kernel.width = 2.0
    assert radius(kernel) == pytest.approx(radius(RBF(2.0)))


def test_an_objective_hands_back_the_kernel_whole():
    study = unit_study(X, X + 0.3, kernels={EDGE: Required(3.0)})
    kernel = dpjax.Objective(study).kernels({EDGE: np.log([2.0])})[EDGE]
    assert (kernel.width, kernel.lengthscale) == (3.0, (2.0,))


def test_a_stated_radius_does_not_pass_to_another_width():
    study = unit_study(X, None, kernels={EDGE: Stored(3.0)}, radii={EDGE: 0.01})
    with pytest.raises(dpjax.InputError, match="another kernel"):
        dpjax.bound(study, kernels={EDGE: Stored(50.0)})


@pytest.mark.slow
def test_a_sweep_tells_kernels_apart_by_what_they_do(tmp_path):
    def files_after(kernel):
        dpjax.sweep(
            {"a": {"study": unit_study(X, X + 0.3, kernels={EDGE: kernel}), "steps": 1}}, folder=tmp_path, workers=1
        )
        return len(list(tmp_path.iterdir()))

    # The functions live at different addresses, as they would in a later run.
    same = [RBF(1.0, embedding=lambda values: 2 * values) for _ in range(2)]
    kernels = [*same, RBF(1.0, embedding=lambda values: 3 * values), Stored(3.0), Stored(3.0), Stored(2.0)]
    assert [files_after(kernel) for kernel in kernels] == [1, 1, 2, 3, 3, 4]
