"""Emulators as a user would write them, to measure the intervals that the base class gives."""

import torch
from torch import nn

import torchrel as tr


class Plane(tr.Emulator):
    """Fitted by L-BFGS, with bootstrap draws."""

    def __init__(self, inputs):
        super().__init__(inputs)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.layers = self.built(len(inputs))

    def built(self, d):
        return nn.Linear(d, 2)

    def conditional(self, z):
        mean, log_spread = self.layers(z).unbind(-1)
        return torch.distributions.Normal(mean, log_spread.exp())


class Network(Plane):
    """Trained by mini-batches, with draws from halves of the runs."""

    def built(self, d):
        self.trainer = tr.Trainer(optimizer={"lr": 0.03}, batch_size=500, patience=25)
        return nn.Sequential(nn.Linear(d, 16), nn.SiLU(), nn.Linear(16, 2))


EMULATORS = {"plane": Plane, "network": Network}
