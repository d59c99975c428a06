"""The next runs: where a Kriging model is in doubt, and where it is sure but unchecked."""

import math
from collections.abc import Callable

import torch
from scipy.special import ndtri
from torch import Tensor

from torchrel import streams
from torchrel.studies.active.exploration import in_gaps
from torchrel.studies.surrogate.survey import Belief, Score, Survey, feasibility
from torchrel.surrogates.kriging import Kriging


def picked(belief: Belief, found: Survey, score: Score, n: int) -> Tensor:
    """``n`` standard normal points. After each, the variances fall as they will once it has been run."""
    u, masses = found.shortlist, found.masses
    mean, _, which = belief(u)
    output = int(masses.new_zeros(len(belief.surrogates)).index_add(0, which, masses).argmax())
    own = which == (output := output if (which == output).any() else int(which[0]))
    u, masses, mean, model = u[own], masses[own], mean[own], belief.surrogates[output]
    assert isinstance(model, Kriging)
    covariance = belief.covariance(output, u)
    floor = 1e-13 * model.process.amplitude
    first, noise = covariance.diagonal().clamp(min=floor), model.process.noise + floor
    chosen: list[Tensor] = []
    free = torch.ones_like(mean, dtype=torch.bool)
    for _ in range(n if model.noise_std else min(n, len(u))):
        variance = covariance.diagonal().clamp(min=floor)
        if score == "reduction":  # the share of each candidate's variance that a run removes, weighted by its doubt
            merit = (masses / first) @ covariance.square() / (variance + noise)
        else:
            deviation = variance.sqrt() * belief.inflation[output]
            merit = -mean.abs() / deviation if score == "u" else feasibility(mean, deviation)
        chosen.append(best := merit.where(free, -math.inf).argmax())
        free[best] = bool(model.noise_std)
        covariance = covariance.addr(covariance[best], covariance[best] / -(variance[best] + noise))
    return u[torch.stack(chosen)]


def witnesses(u: Tensor, weights: Tensor, margins: Tensor, pf: float, n: int, generator: torch.Generator) -> Tensor:
    """Up to ``n`` typical points of the side that is thought rare. A model can be exact wherever else it was run."""
    odds = weights * ((margins <= 0) == (pf < 0.5))
    count = min(n, int((odds > 0).sum()))
    return u[torch.multinomial(odds, count, generator=generator)] if count else u[:0]


def probes(margin: Callable[[Tensor], Tensor], pf: float, made: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Runs in the widest gaps of the side that is thought likely, as far out as a region of Pf / 20 would begin."""
    dim, side = made.shape[1], 1 if pf < 0.5 else -1
    index = -float(ndtri(max(min(pf, 1 - pf) / 20, 1e-11)))
    u = streams.normal((max(1024, 4 * n), dim), generator)
    u = (u * math.sqrt(index**2 + dim - 1) / u.norm(dim=1, keepdim=True)).clamp(-7.5, 7.5)
    values = side * margin(u)
    # The response needs the gentlest slope to cross the threshold where the gap is wide and the margin thin.
    return u[in_gaps(u, made, n, (1 + 1e6 * (values > 0)) / (values.abs() + values.abs().median() + 1e-300))]


def is_surprise(predicted: Tensor, deviation: Tensor, margin: Tensor) -> Tensor:
    """Whether each run lies outside its prediction's band, by enough to put the side of its neighbours in doubt."""
    miss = (predicted - margin) * predicted.sign()
    return (miss > 2.5 * deviation) & (miss > 0.4 * predicted.abs())


def probes_needed(runs: int, dim: int) -> int:
    return max(2 + 2 * dim, runs // 5)
