"""The public methods that fit a model. Those that pick their runs are each a choice of parts for the loop."""
