"""Torch distributions of a response, with accurate tails."""
