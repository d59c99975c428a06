"""GLaM and SPCE: laws whose parameters are polynomials of the inputs, and the fitting they share."""
