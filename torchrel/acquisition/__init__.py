"""Acquisition functions: where to run next."""
