"""Saved models and run folders. Every format has a version, and none uses pickle."""
