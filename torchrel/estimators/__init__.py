"""Estimators of a failure probability, in standard normal space."""
