"""Emulators: modules that learn the distribution of a random response."""
