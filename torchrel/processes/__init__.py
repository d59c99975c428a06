"""Gaussian processes on standardised data: a GPyTorch model, its training, and a fast predictor.

Every module here but ``rows`` loads GPyTorch, so code outside imports them only when it builds a process.
"""
