"""Active learning: an emulator picks the runs that it learns from."""
