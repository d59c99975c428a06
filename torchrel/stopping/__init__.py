"""Stopping rules: when the goal is known well enough."""
