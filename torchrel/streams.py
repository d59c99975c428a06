"""Random streams. Nothing in torchrel touches a global generator."""

import numpy as np
import torch
from torch import Tensor

Seed = int | torch.Generator | None


def generator(seed: Seed, device: torch.device) -> torch.Generator:
    """A generator on ``device``: the one given, or one derived from the seed. ``None`` is fresh entropy."""
    if isinstance(seed, torch.Generator):
        if seed.device.type == device.type:
            return seed
        seed = spawn(seed)
    # Hashing keeps our stream apart from one that the user starts with the same small number.
    state = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(state))


def spawn(source: torch.Generator) -> int:
    """A seed for a stream that is independent of all that ``source`` draws later."""
    return int(torch.randint(2**62, (), generator=source, device=source.device))


def numpy_generator(source: torch.Generator) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(spawn(source)))


class Normals:
    """A source of standard normal float64 numbers. On the CPU, NumPy draws them faster than torch."""

    def __init__(self, source: torch.Generator) -> None:
        self._source, self._rng = source, numpy_generator(source) if source.device.type == "cpu" else None

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        if self._rng is not None:
            return torch.from_numpy(self._rng.standard_normal(shape))
        return torch.randn(shape, generator=self._source, dtype=torch.float64, device=self._source.device)


def normal(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    return Normals(source)(shape)


def uniform(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    """Uniform float64 numbers, strictly between 0 and 1."""
    return torch.rand(shape, generator=source, dtype=torch.float64, device=source.device).clamp(min=2.0**-54)


def permutation(n: int, source: torch.Generator) -> Tensor:
    return torch.randperm(n, generator=source, device=source.device)
