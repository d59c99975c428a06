"""Polynomial chaos: orthonormal bases, truncation sets and sparse regression."""
