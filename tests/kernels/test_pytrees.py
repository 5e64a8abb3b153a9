"""A kernel is a pytree, and its own numbers have gradients."""

import dataclasses
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dpjax
from dpjax import RBF
from tests.kernels.own import Neural, Rational

X, Y = np.random.default_rng(0).normal(size=(2, 40, 3))
Y = Y + 0.4


class Module(eqx.Module, dpjax.Kernel):
    shape: jax.Array

    def evaluate(self, x, y):
        return Rational.evaluate(self, x, y)


class TheOtherWayRound(dpjax.Kernel, eqx.Module):
    shape: jax.Array

    def __init__(self, shape):
        self.shape = shape

    evaluate = Module.evaluate


@dataclasses.dataclass(frozen=True)
class Field(dpjax.Kernel):
    shape: float = 1.0
    name: str = "with text"
    evaluate = Rational.evaluate


def by_hand(shape, x=X, y=Y):
    def mean(a, b):
        return jnp.mean((1 + jnp.sum((a[:, None] - b) ** 2, axis=-1) / (2 * shape)) ** -shape)

    return mean(x, x) + mean(y, y) - 2 * mean(x, y)


def mmd(kernel):
    return dpjax.squared_mmd(kernel, X, Y, lengthscale=1.0)


@pytest.mark.parametrize("make", [Rational, Module, TheOtherWayRound, lambda shape: Field(shape=shape)])
def test_a_parameter_has_a_gradient_from_within_and_as_a_leaf(make, x64):
    shape = jnp.float64(0.7)
    expected = float(jax.grad(by_hand)(shape))
    assert jax.grad(lambda shape: mmd(make(shape)))(shape) == pytest.approx(expected, rel=1e-9)
    assert jax.jit(jax.grad(mmd))(make(shape)).shape == pytest.approx(expected, rel=1e-9)


def test_a_parameter_has_a_gradient_in_the_matrices(x64):
    weights = np.full(len(X), 1 / len(X))
    found = jax.grad(lambda shape: weights @ dpjax.mmd_matrix(Rational(shape), X, Y, lengthscale=1.0) @ weights)(0.7)
    assert found == pytest.approx(float(jax.grad(by_hand)(0.7)), rel=1e-9)
    entry = jax.grad(lambda shape: dpjax.kernel_matrix(Rational(shape), [0.0], [2.0], lengthscale=1.0)[0, 0])(1.0)
    assert entry == pytest.approx((2 / 3 - math.log(3)) / 3)


def test_the_lengthscale_and_an_embeddings_weights_are_leaves(x64):
    kernel = RBF(1.5, embedding=Neural(3, 2))
    found = eqx.filter_grad(lambda kernel: dpjax.squared_mmd(kernel, X, Y))(kernel)
    expected = eqx.filter_grad(lambda net: dpjax.squared_mmd(RBF(1.5), net(X), net(Y)))(kernel.embedding)
    assert eqx.tree_equal(eqx.filter(found.embedding, eqx.is_array), expected, rtol=1e-6, atol=1e-12)
    by_length = jax.grad(lambda length: dpjax.squared_mmd(RBF(length), X, Y))(1.5)
    assert jax.grad(lambda kernel: dpjax.squared_mmd(kernel, X, Y))(RBF(1.5)).lengthscale == (by_length,)
    assert by_length == jax.grad(lambda length: dpjax.squared_mmd(RBF(), X, Y, lengthscale=length))(1.5)


def test_optax_and_vmap_take_a_kernel_that_holds_a_network():
    kernel, optimiser = RBF(1.0, embedding=Neural(3, 2)), optax.sgd(0.1)
    before, gradient = jax.jit(jax.value_and_grad(mmd))(kernel)
    moved = optax.apply_updates(kernel, optimiser.update(gradient, optimiser.init(kernel))[0])
    assert mmd(moved) < before
    assert jax.vmap(mmd)(Rational(jnp.array([0.7, 2.0]))) == pytest.approx(np.array([by_hand(0.7), by_hand(2.0)]), 1e-4)
    assert mmd(pickle.loads(pickle.dumps(Rational(0.7)))) == mmd(Rational(0.7))


def test_new_numbers_compile_nothing(compilations):
    mmd(Rational(0.7)), mmd(RBF(embedding=Neural(3, 2)))
    with compilations() as compiled:
        found = mmd(Rational(2.0))
        mmd(RBF(embedding=Neural(3, 2, seed=1)))
    assert not compiled and found == pytest.approx(float(by_hand(2.0)), rel=1e-4)
    with compilations() as compiled:
        mmd(RBF(embedding=Neural(3, 7)))
    assert compiled


def test_a_kernel_that_needs_plain_numbers_still_runs():
    class Branching(Rational):
        def evaluate(self, x, y):
            return super().evaluate(x, y) if self.shape < 1 else RBF().evaluate(x, y)

    assert np.allclose([mmd(Branching(0.7)), mmd(Branching(2.0))], [by_hand(0.7), mmd(RBF())], rtol=1e-4)
    with pytest.raises(dpjax.InputError, match="jax.numpy"):
        jax.jit(mmd)(Branching(0.7))
