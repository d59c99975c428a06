"""Models of a deterministic response."""
