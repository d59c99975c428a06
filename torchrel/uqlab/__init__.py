"""Runs scripts that were written for UQ[py]Lab's reliability module: ``from torchrel.uqlab import sessions``."""
