"""Small models and emulators that several test files use."""

import os
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchrel as tr

UNIT = tr.Inputs({"x": tr.Uniform(lower=0, upper=1)})


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def soon(condition, seconds=120):
    """Whether the condition comes to hold. The limit only keeps a broken test from hanging."""
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.02)
    return bool(condition())


def is_gone(pid):
    def has_ended():
        try:
            os.kill(pid, 0)
            return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
        except (ProcessLookupError, FileNotFoundError):
            return True

    return soon(has_ended, 30)


def line(n, seed=0):
    """y = 1 + 2x + (0.2 + 0.3x) e, with e standard normal."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return x, 1 + 2 * x + (0.2 + 0.3 * x) * rng.standard_normal(n)


class Linear(tr.Emulator):
    """A user's emulator: a normal law whose mean and log spread are linear."""

    def __init__(self, inputs, bias: bool = True):
        super().__init__(inputs)
        self.layer = nn.Linear(len(inputs), 2, bias=bias)
        for parameter in self.layer.parameters():
            nn.init.zeros_(parameter)

    def conditional(self, z):
        mean, log_spread = self.layer(z).unbind(-1)
        return torch.distributions.Normal(mean, log_spread.exp())
