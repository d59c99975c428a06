"""Emulators whose law comes from an ensemble of networks."""
