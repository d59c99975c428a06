"""The levels of subset simulation (Au and Beck, 2001), on a simulator or on any cheap function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel import streams
from torchrel.estimators.chains import Moves

# Both set by trial.
_JUMP_SHARE = 0.08  # of the moves: enough to find other failure regions, and few enough not to slow the chains
_CHEAP_CHAIN = 4  # states in a chain on a cheap function, where more levels cost less than more steps


@dataclass(frozen=True)
class Samples:
    """A level's points, their outputs' margins (n, k), and the chain and first-level sample that each descends from."""

    u: Tensor
    margins: Tensor
    chain: Tensor
    ancestor: Tensor
    acceptance: float = 1.0

    @classmethod
    def first(cls, u: Tensor, margins: Tensor) -> "Samples":
        index = torch.arange(len(u), device=u.device)
        return cls(u, margins, index, index)


class Boundary(NamedTuple):
    """A level holds the points below a margin, and those that tie with it beyond a radius.

    On a plateau, that leads the levels outwards, where rare events lie.
    """

    threshold: float
    radius: float


@dataclass(frozen=True)
class Levels:
    """How to get from one level to the next.

    Attributes:
        evaluate: From points (n, dim) to the margins of all outputs (n, k).
        combine: From those to the one margin (n,) that the levels follow.
        drawn: Passes on each named random choice, or the one to use in its place.
    """

    evaluate: Callable[[Tensor], Tensor]
    combine: Callable[[Tensor], Tensor]
    moves: Moves
    drawn: Callable[[str, Tensor], Tensor] = lambda _, values: values

    def boundary(self, samples: Samples, count: int) -> Boundary:
        """The boundary that has ``count`` of the samples inside."""
        margin = self.combine(samples.margins)
        threshold = float(margin.kthvalue(count + 1).values)
        radii = samples.u[margin == threshold].norm(dim=1)
        wanted = count - int((margin < threshold).sum())
        radius = float(radii.kthvalue(len(radii) - wanted).values)
        return Boundary(threshold, radius if radii.max() > radius else math.inf)

    def inside(self, u: Tensor, margins: Tensor, boundary: Boundary) -> Tensor:
        margin = self.combine(margins)
        if boundary.radius == math.inf:
            return margin < boundary.threshold
        return (margin < boundary.threshold) | ((margin == boundary.threshold) & (u.norm(dim=1) > boundary.radius))

    def seeds(self, inside: Tensor) -> Tensor:
        """The rows that are inside, in random order."""
        rows = inside.nonzero()[:, 0]
        return rows[self.drawn("order of seeds", streams.permutation(len(rows), self.moves.generator))]

    def grown(self, samples: Samples, seeds: Tensor, boundary: Boundary) -> Samples:
        """The next level: chains from the seeds. A state keeps its response, so noise is part of the state."""
        moves, n, count = self.moves, len(samples.u), len(seeds)
        u, margins = samples.u[seeds], samples.margins[seeds]
        moves.begin()
        states, accepted, local = [(u, margins)], 0, 0
        for done in range(count, n, count):
            u, margins = u[: n - done], margins[: n - done]
            if moves.proposal == "conditional":
                jumpers = round(_JUMP_SHARE * len(u))
                rows = slice(start := done // count * jumpers % (len(u) - jumpers + 1), start + jumpers)
                candidates = moves.local(u)
                candidates[rows] = moves.jumps(u[rows])
                candidates = self.drawn("candidates", candidates)
                found = self.evaluate(candidates)
            else:
                jumpers, rows, found = 0, slice(0), margins.clone()
                candidates = self.drawn("candidates", moves.local(u))
                if (moved := (candidates != u).any(1)).any():
                    found[moved] = self.evaluate(candidates[moved])
            keep = self.inside(candidates, found, boundary)[:, None].double()
            u, margins = u.lerp(candidates, keep), margins.lerp(found, keep)  # exact, and faster than where
            states.append((u, margins))
            hits = int(keep.sum() - keep[rows].sum())
            accepted, local = accepted + hits, local + len(u) - jumpers
            moves.adapt(hits / (len(u) - jumpers))
        chain = torch.arange(n, device=u.device) % count
        u, margins = map(torch.cat, zip(*states, strict=True))
        return Samples(u, margins, chain, samples.ancestor[seeds][chain], accepted / local)


def strata(
    margin: Callable[[Tensor], Tensor], dim: int, n: int, least: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Standard normal points, and weights that sum to one, down to where ``margin`` is 0 or the mass is ``least``.

    Each level keeps the samples that are not in the next one, and the last level keeps all. Any probability can then
    be summed from them.
    """
    levels = Levels(lambda u: margin(u)[:, None], lambda margins: margins[:, 0], Moves("conditional", 1.0, generator))
    u, mass, kept = streams.normal((n, dim), generator), 1.0, []
    samples = Samples.first(u, levels.evaluate(u))
    while mass >= least:
        boundary = levels.boundary(samples, n // _CHEAP_CHAIN)
        if not boundary.threshold > max(float(samples.margins.min()), 0):  # failure, or a plateau, is reached
            break
        inside = levels.inside(samples.u, samples.margins, boundary)
        kept.append((samples.u[~inside], mass / n))
        seeds = levels.seeds(inside)
        samples, mass = levels.grown(samples, seeds, boundary), mass * len(seeds) / n
    kept.append((samples.u, mass / n))
    return torch.cat([u for u, _ in kept]), torch.cat([torch.full_like(u[:, 0], weight) for u, weight in kept])
