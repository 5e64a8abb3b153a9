"""Kernels and MMD terms: pure array functions."""

from dpjax.kernels.families import IMQ, RBF, Kernel, Matern32, Matern52

__all__ = ["IMQ", "RBF", "Kernel", "Matern32", "Matern52"]
