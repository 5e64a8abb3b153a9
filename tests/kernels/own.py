"""Kernels with numbers of their own."""

import equinox as eqx
import jax
import jax.numpy as jnp

import dpjax


class Rational(dpjax.Kernel):
    def __init__(self, shape):
        self.shape = shape

    def evaluate(self, x, y):
        return (1 + jnp.sum((x - y) ** 2) / (2 * self.shape)) ** -self.shape


class Neural(eqx.Module):
    """An embedding."""

    net: eqx.nn.MLP

    def __init__(self, inputs, features, seed=0):
        self.net = eqx.nn.MLP(inputs, features, 4, 1, jnp.tanh, key=jax.random.key(seed))

    def __call__(self, values):
        return jax.vmap(self.net)(values)
