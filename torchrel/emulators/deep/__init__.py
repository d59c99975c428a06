"""Emulators whose distribution comes from an ensemble of networks."""
