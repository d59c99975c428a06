"""GLaM and SPCE: distributions whose parameters are polynomials of the inputs, and the fitting they share.

A constant that is said to be set by trial was tried on the built-in cases of docs/benchmarks.md, and has no derivation.
"""
