"""GPyTorch, imported without its deprecation warnings and whatever the caller's default device or mode."""

import torch

from torchrel.state import ignoring_warnings

with ignoring_warnings(), torch.device("cpu"), torch.inference_mode(False):
    import gpytorch

__all__ = ["gpytorch"]
