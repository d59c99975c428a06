"""Random streams. Nothing in torchrel touches a global generator."""

import math

import numpy as np
import torch
from torch import Tensor

Seed = int | torch.Generator | None


def generator(seed: Seed | tuple[int, ...], device: torch.device) -> torch.Generator:
    """A generator on ``device``: the one given, or one derived from the seed. ``None`` is fresh entropy.

    Tuples that differ anywhere give independent streams.
    """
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


class Numbers:
    """A source of random float64 numbers, tuned for the CPU, where drawing them is most of Monte Carlo's work.

    There, each of NumPy's 64-bit words serves two numbers. One random offset for a whole block supplies the digits
    below 2⁻³², so each number is still uniform to full precision, and the tails are not cut off.
    """

    def __init__(self, source: torch.Generator) -> None:
        self._source, self._rng = source, numpy_generator(source) if source.device.type == "cpu" else None

    def _words(self, count: int) -> tuple[Tensor, float]:
        """Signed 32-bit integers, and the offset that puts them strictly between 0 and 2³²."""
        assert self._rng is not None
        words = self._rng.bit_generator.random_raw(count // 2 + 2)
        return torch.from_numpy(words.view(np.int32)[:count]), 2**31 + (int(words[-1]) % 2**20 + 0.5) / 2**20

    def fill_uniform(self, out: Tensor) -> Tensor:
        """Fill a vector with numbers strictly between 0 and 1."""
        if self._rng is None:
            return out.uniform_(generator=self._source).clamp_(min=2.0**-54)
        words, offset = self._words(len(out))
        return out.copy_(words).add_(offset).mul_(2.0**-32)

    def fill_normal(self, out: Tensor, mean: float = 0.0, std: float = 1.0) -> Tensor:
        """Many at once come fastest by Box and Muller's method, which vectorises."""
        if self._rng is None:
            return out.normal_(mean, std, generator=self._source)
        if len(out) < 2**12:
            return out.copy_(torch.from_numpy(self._rng.normal(mean, std, len(out))))
        half, centre = (len(out) + 1) // 2, out.new_full((), mean)
        words, offset = self._words(2 * half)
        radius = words[:half].double().add_(offset).mul_(2.0**-32).log_().neg_().sqrt_()
        first, second = out[:half], out[half:]
        angle = first.copy_(words[half:]).mul_(2 * math.pi / 2**32)
        for part in (torch.sin(angle[: len(second)], out=second), angle.cos_()):
            torch.addcmul(centre, part, radius[: len(part)], value=math.sqrt(2) * std, out=part)
        return out

    def uniform(self, shape: tuple[int, ...]) -> Tensor:
        return self.fill_uniform(self._empty(shape)).view(shape)

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        return self.fill_normal(self._empty(shape)).view(shape)

    def _empty(self, shape: tuple[int, ...]) -> Tensor:
        return torch.empty(math.prod(shape), dtype=torch.float64, device=self._source.device)


def normal(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    return Numbers(source).normal(shape)


def uniform(shape: tuple[int, ...], source: torch.Generator) -> Tensor:
    return Numbers(source).uniform(shape)


def permutation(n: int, source: torch.Generator) -> Tensor:
    return torch.randperm(n, generator=source, device=source.device)
