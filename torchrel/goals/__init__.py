"""What is wanted from a fitted model: Pf with its interval and its checks, curves, levels and gradients."""
