"""Kernels and MMD terms: pure array functions."""

from dpjax.kernels.families import IMQ, RBF, Kernel

__all__ = ["IMQ", "RBF", "Kernel"]
