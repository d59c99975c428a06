"""Gaussian processes on standardised data: GPyTorch's kernels, exact and variational solves, and their fit."""
