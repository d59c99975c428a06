"""Which candidates to run next, by one of three scores."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchrel import chunks, gaussian, streams
from torchrel.distributions.latent_chaos import roughly
from torchrel.emulators.base import Emulator, Models
from torchrel.estimators.clusters import medoids
from torchrel.estimators.expectation import Integral
from torchrel.problem import Failure
from torchrel.studies.probability import importance_points

Score = Literal["doubt", "variance", "reduction"]
_POOL_ROWS = 2**18  # of a larger table, each step looks at a fresh random part
_PLAIN_CANDIDATES = 10_000


@dataclass(frozen=True)
class Situation:
    """What a choice of runs depends on.

    Attributes:
        failure: With the threshold at which the continuous law is cut.
        integral: The one that gave Pf.
        pool: The rows of a table that may still be used, or ``None`` if any point can be run.
    """

    emulator: Emulator
    failure: Failure
    integral: Integral
    pool: Tensor | None
    generator: torch.Generator

    def s(self, models: Emulator | Models, x: Tensor) -> Tensor:
        return self.failure.probability(models(x), self.failure.threshold).nan_to_num(0.5)

    def plain(self, n: int) -> Tensor:
        """Fresh candidates from the inputs' law, or from the pool."""
        if self.pool is None:
            return self.emulator.inputs.sample(n, seed=self.generator)
        return self.pool[streams.permutation(len(self.pool), self.generator)[:n]]

    def near_failure(self, n: int) -> Integral:
        """Weighted candidates that stand for the inputs' law, but are dense where failure is, however rare."""
        if self.pool is None:
            found = self.integral
            if len(found.s) < 2 * n:
                found = importance_points(self.emulator, self.failure, 2 * n, self.generator)
            return found.thinned(n, self.generator)
        rows = self.plain(max(_POOL_ROWS, n))
        s = torch.cat([self.s(self.emulator, part) for part in chunks.split(rows)])
        best = (s * (1 - s)).topk(min(n, len(s))).indices
        return Integral(rows[best], torch.full_like(s[best], 1 / len(s)), s[best], 0.0)


def _by_doubt(now: Situation, n: int) -> Tensor:
    """A random sample from f s (1 - s), with s averaged over draws of the model.

    That is about where an error in the emulator's mean moves Pf, so such errors average out over the runs.
    """
    found = now.near_failure(max(768, 8 * n))
    s = now.s(now.emulator.draw(24, seed=now.generator), found.points).mean(0)
    odds = found.weights * s * (1 - s)
    odds = (odds / odds.max()).nan_to_num(0) + 1e-12
    return found.points[torch.multinomial(odds, n, replacement=len(odds) < n, generator=now.generator)]


def _by_variance(now: Situation, n: int) -> Tensor:
    """The highest f Var[s] in each of ``n`` clusters of candidates, which that score weighs."""
    inputs, points = now.emulator.inputs, now.plain(max(_PLAIN_CANDIDATES, n))
    density = inputs.log_prob(points).softmax(0)
    # At most candidates s is 0 or 1 in every draw. A first pair of draws tells which, and the rest get a hundred.
    first = density * now.s(now.emulator.draw(2, seed=now.generator), points).var(0)
    kept = first.topk(min(max(400, 4 * n), len(first))).indices
    score = density[kept] * now.s(now.emulator.draw(100, seed=now.generator), points[kept]).var(0)
    score = (score / score.max()).nan_to_num(0) + 1e-12
    member = medoids(inputs._places(points[kept]), score, n, now.generator)
    return points[kept[(member * score[:, None]).argmax(0)]]


def _by_reduction(now: Situation, n: int) -> Tensor:
    """One by one, the run that would most lower Var[Pf], if draws and runs were jointly normal.

    A run tells where its law lies and how wide it is. Both are read from each draw's normal scores at two quantiles.
    """
    found = now.near_failure(max(512, 4 * n))
    laws, fitted = now.emulator.draw(100, seed=now.generator)(found.points), now.emulator(found.points)
    pf = now.failure.probability(laws, now.failure.threshold).nan_to_num(0.5) @ found.weights
    low, high = (
        (torch.special.ndtri(laws.cdf(fitted.icdf(gaussian.cdf(pf.new_tensor(z))))) - z).nan_to_num(0).clamp(-4, 4)
        for z in (-1.0, 1.0)
    )
    signals = torch.stack([(low + high) / 2, (high - low) * 0.5**0.5])  # each in units of one run's noise
    signals, pf = (signals - signals.mean(1, keepdim=True)) / len(pf) ** 0.5, pf - pf.mean()
    picked: list[Tensor] = []
    free = torch.ones_like(found.s, dtype=torch.bool)
    for _ in range(n):
        drop = ((pf @ signals).square() / (1 + signals.square().sum(1))).sum(0)
        picked.append(drop.where(free, -1).argmax())
        free[picked[-1]] = False
        for part in range(2):  # the square-root form of Kalman's update
            seen = signals[part, :, picked[-1]]
            total = 1 + seen @ seen
            gain = seen / (total + total.sqrt())
            pf, signals = pf - gain * (seen @ pf), signals - gain[:, None] * (seen @ signals)[:, None]
    return found.points[torch.stack(picked)]


@torch.no_grad()
@roughly()
def select(score: Score, now: Situation, n: int) -> Tensor:
    return {"doubt": _by_doubt, "variance": _by_variance, "reduction": _by_reduction}[score](now, n)
