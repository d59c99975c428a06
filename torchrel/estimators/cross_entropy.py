"""An importance density that is a mixture of Gaussians, and its adaptation to the failure region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel import progress, streams
from torchrel.estimators.clusters import clusters, effective_size, flattened
from torchrel.estimators.limit_state import LimitState, differ, spreads

_LEAST_VARIANCE = 0.6  # at one half or less, the weights have no finite variance
_CLUSTERS, _ROUNDS, _RERUNS = 8, 25, 10
_KEPT_NUMBERS = 2e7  # bounds memory and time when there are hundreds of inputs
_COMMON = 0.2  # a Pf above which plain sampling is hard to beat


@dataclass(frozen=True)
class Gaussians:
    """Component k is ``centres[k] + (z * scales[k]) @ axes[k].T`` for a standard normal z."""

    shares: Tensor
    centres: Tensor
    scales: Tensor
    axes: Tensor

    @classmethod
    def round(cls, shares: Tensor, centres: Tensor, scale: float = 1.0) -> "Gaussians":
        ones = torch.ones_like(centres)
        return cls(shares / shares.sum(), centres, scale * ones, ones.diag_embed())

    @classmethod
    def central(cls, state: LimitState, radius: float = 0.0) -> "Gaussians":
        """The Gaussian about the origin whose points reach ``radius`` beyond those of the standard one."""
        scale = math.sqrt(1 + radius**2 / (state.dim + 1))
        return cls.round(state.tensor([1.0]), state.tensor([[0.0] * state.dim]), scale)

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, "Gaussians"]]) -> "Gaussians":
        parts = [(share, part) for share, part in parts if share > 0]
        shares = torch.cat([share * part.shares for share, part in parts])
        rest = (torch.cat([getattr(part, name) for _, part in parts]) for name in ("centres", "scales", "axes"))
        return cls(shares / shares.sum(), *rest)

    @classmethod
    def fitted(cls, u: Tensor, weights: Tensor, generator: torch.Generator) -> "Gaussians":
        """The cross-entropy update on each cluster. Variances that noise could have spread apart are pooled."""
        u, weights, dim = u[weights > 0], weights[weights > 0] / weights.sum(), u.shape[1]
        count = int(min(_CLUSTERS, max(1, float(effective_size(weights)) / (4 + 2 * dim))))
        centres, members = clusters(u, weights, count, generator)
        centres, members = centres[members.sum(0) > 0], members.T[members.sum(0) > 0]
        shares, sizes = members.sum(1), effective_size(members)[:, None]
        covariances = [
            ((u - centre).T * own) @ (u - centre) / own.sum() for centre, own in zip(centres, members, strict=True)
        ]
        variances, axes = torch.linalg.eigh(torch.stack(covariances))
        noise, level = 1.2 * (dim / sizes).sqrt(), variances.mean(1, keepdim=True)
        is_bulk = (variances < level * (1 + noise) ** 2) & ((noise > 1) | (variances > level * (1 - noise) ** 2))
        bulk = (variances * is_bulk).sum(1, keepdim=True) / is_bulk.sum(1, keepdim=True).clamp(min=1)
        variances = (bulk.where(is_bulk, variances) * sizes + 3) / (sizes + 2)  # three points' worth of unit variance
        return cls(shares.sqrt() / shares.sqrt().sum(), centres, variances.clamp(min=_LEAST_VARIANCE).sqrt(), axes)

    def defended(self, state: LimitState, share: float) -> "Gaussians":
        """Mixed with the standard law, which bounds the weights, and a wide one, for regions that were missed."""
        radius = min(float(self.centres.norm(dim=1).min()), 4.0)
        standard, wide = Gaussians.central(state), Gaussians.central(state, radius)
        return Gaussians.blend([(1 - share, self), (share / 3, standard), (2 * share / 3, wide)])

    def bridged(self) -> "Gaussians":
        """For a stochastic simulator, whose best density is √s φ, nearer to the origin than the failures' s φ."""
        nearer = [(1.0, Gaussians.round(self.shares, factor * self.centres)) for factor in (0.5, 0.75)]
        return Gaussians.blend([(1.0, self), *nearer])

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        z = streams.normal((n, self.centres.shape[1]), generator)
        counts = torch.multinomial(self.shares, n, True, generator=generator).bincount(minlength=len(self.shares))
        parts = zip(z.split(counts.tolist()), self.centres, self.scales, self.axes, strict=True)
        return torch.cat([centre + (rows * scales) @ axes.T for rows, centre, scales, axes in parts])

    def log_ratio(self, u: Tensor) -> Tensor:
        """log q / φ."""
        parts = zip(self.centres, self.scales, self.axes, strict=True)
        squares = torch.stack([((u - centre) @ (axes / scales)).square().sum(1) for centre, scales, axes in parts], 1)
        return (self.shares.log() - self.scales.log().sum(1) - squares / 2).logsumexp(1) + u.square().sum(1) / 2


def adapt(
    state: LimitState, start: Gaussians | None, size: int, allowance: float, defensive: float
) -> tuple[Gaussians | None, int]:
    """Rounds of ``size`` runs, each drawn from a fit to the worst tenth of the one before, until failures abound.

    Every fit uses the runs of all rounds, weighted as draws from the mean of their densities, so a region that
    was seen once is not lost. A ``start`` that already does well is kept.

    Returns:
        The density, or ``None`` if failure is so common that none is needed, and the number of rounds.
    """
    wide = Gaussians.blend([(0.25, Gaussians.central(state)), (0.75, Gaussians.central(state, 3.5))])
    density = start.defended(state, 0.4) if start else wide
    room = max(_KEPT_NUMBERS / (size * state.dim), 2)
    best, needed, rounds = start or wide, size / 10, int(min(_ROUNDS, (allowance - _RERUNS) / size, room))
    used: list[Gaussians] = []
    is_noisy = False
    u = margins = log_ratios = state.tensor([])
    with progress.counter(None, "Adapting") as advance:
        while len(used) < rounds:
            new = state.drawn("pilot sample", density.draw(size, state.generator))
            used.append(density)
            earlier = log_ratios.logaddexp(density.log_ratio(u)) if len(u) else log_ratios
            log_ratios = torch.cat([earlier, torch.stack([q.log_ratio(new) for q in used]).logsumexp(0)])
            u, margins = torch.cat([u, new]), torch.cat([margins, state(new)])
            if len(used) == 1:
                units = spreads(margins)
                worst = (margins / units).amin(1).topk(_RERUNS, largest=False).indices
                is_noisy = not start and differ(state(u[worst]), margins[worst])
            fits, worths, chances = [], [], []
            for columns in state.targets:
                margin = (margins[:, columns] / units[columns]).amax(1)
                failures = _weights(log_ratios, margin <= 0)
                worths.append(float((margin <= 0).sum() if is_noisy else effective_size(failures)))
                chances.append(float((-log_ratios[margin <= 0]).exp().sum()) / size)
                if worths[-1]:
                    fits.append((1.0, Gaussians.fitted(u, flattened(failures, needed / 2), state.generator)))
                if worths[-1] < needed and (elite := _elite(u, margin, size)) is not None:
                    weights = flattened(_weights(log_ratios, elite), needed / 2)
                    fits.append((1.0, Gaussians.fitted(u, weights, state.generator)))
            advance(1)
            if min(worths) >= needed and min(chances) > _COMMON:
                return None, len(used)
            if start and len(used) == 1 and min(worths) >= needed:
                break
            best = Gaussians(*state.runner.remembered("density", *vars(Gaussians.blend(fits)).values()))
            if min(worths) >= 2 * needed and len(used) > 1:
                break
            density = best.defended(state, 0.2)
    return (best.bridged() if is_noisy else best).defended(state, defensive), len(used)


def _weights(log_ratios: Tensor, chosen: Tensor) -> Tensor:
    return (-log_ratios).masked_fill(~chosen, -math.inf).softmax(0).nan_to_num(0)


def _elite(u: Tensor, margin: Tensor, size: int) -> Tensor | None:
    """The runs as bad as the worst tenth of the last round, unless those all fail. Ties go to the farther points."""
    count, radii = max(size // 10, 1), u.norm(dim=1)
    threshold = margin[-size:].kthvalue(count).values
    if threshold <= 0:
        return None
    tied = radii[-size:][margin[-size:] == threshold]
    radius = tied.topk(count - int((margin[-size:] < threshold).sum())).values[-1]
    return (margin < threshold) | ((margin == threshold) & (radii >= radius))
