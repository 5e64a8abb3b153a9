"""Kernels and MMD terms: pure array functions."""
