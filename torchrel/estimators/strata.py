"""Subset simulation on a cheap function, as weighted points from which any probability can be summed."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrel import streams
from torchrel.estimators.chains import Moves

_CHAIN = 4  # states in a chain, so each level holds a quarter of the one before


def strata(
    margin: Callable[[Tensor], Tensor], dim: int, n: int, least: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Standard normal points, and weights that sum to one, down to where ``margin`` is 0 or the mass is ``least``.

    Each level keeps the samples that are not in the next one, and the last level keeps all.
    """
    moves, u, mass, kept = Moves("conditional", 1.0, generator), streams.normal((n, dim), generator), 1.0, []
    values, seeds = margin(u), n // _CHAIN
    while True:
        values, order = values.sort()
        u, threshold = u[order], values[seeds]
        if not threshold > 0 or mass < least or values[0] == threshold:
            break
        kept.append((u[seeds:], torch.full_like(values[seeds:], mass / n)))
        mass, mixed = mass * seeds / n, streams.permutation(seeds, generator)
        states, jumpers = [(u[mixed], values[mixed])], seeds // 12
        moves.begin()
        for _ in range(_CHAIN - 1):
            u, values = states[-1]
            trial = torch.cat([moves.jumps(u[:jumpers]), moves.local(u[jumpers:])])
            inside = (found := margin(trial)) <= threshold
            states.append((trial.where(inside[:, None], u), found.where(inside, values)))
            moves.adapt(float(inside[jumpers:].double().mean()))
        u, values = map(torch.cat, zip(*states, strict=True))
    points, weights = map(torch.cat, zip(*kept, (u, torch.full_like(values, mass / n)), strict=True))
    return points, weights
