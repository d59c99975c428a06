"""Emulators: modules that learn the law of a random response."""
