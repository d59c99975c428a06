"""Marginals, copulas and designs."""
