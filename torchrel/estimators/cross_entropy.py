"""The cross-entropy method: an importance density that is adapted to the failure region, round by round."""

import math
from functools import partial

import torch
from torch import Tensor

from torchrel import progress
from torchrel.estimators.clusters import clusters, effective_size, flattened
from torchrel.estimators.limit_state import LimitState, differ, spreads
from torchrel.estimators.mixture import GaussianMixture

_LEAST_VARIANCE = 0.6  # at one half or less, the weights have no finite variance
_CLUSTERS, _ROUNDS, _RERUNS = 8, 25, 10
_KEPT_NUMBERS = 2e7  # bounds memory and time when there are hundreds of inputs
_COMMON = 0.2  # a Pf above which plain sampling is hard to beat


def _fitted(u: Tensor, weights: Tensor, generator: torch.Generator) -> GaussianMixture:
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
    # Marchenko and Pastur: sampling alone spreads equal variances over (1 ± √(dim / size))². A fifth is spare.
    noise, level = 1.2 * (dim / sizes).sqrt(), variances.mean(1, keepdim=True)
    is_bulk = (variances < level * (1 + noise) ** 2) & ((noise > 1) | (variances > level * (1 - noise) ** 2))
    bulk = (variances * is_bulk).sum(1, keepdim=True) / is_bulk.sum(1, keepdim=True).clamp(min=1)
    variances = (bulk.where(is_bulk, variances) * sizes + 3) / (sizes + 2)  # three points' worth of unit variance
    scales = variances.clamp(min=_LEAST_VARIANCE).sqrt()
    return GaussianMixture(shares.sqrt() / shares.sqrt().sum(), centres, scales, axes)


def defended(density: GaussianMixture, share: float) -> GaussianMixture:
    """Mixed with the standard density, which bounds the weights, and a wide one, for regions that were missed."""
    dim, device = density.centres.shape[1], density.centres.device
    radius = min(float(density.centres.norm(dim=1).min()), 4.0)
    standard, wide = GaussianMixture.central(dim, device), GaussianMixture.central(dim, device, radius)
    return GaussianMixture.blend([(1 - share, density), (share / 3, standard), (2 * share / 3, wide)])


def _bridged(density: GaussianMixture) -> GaussianMixture:
    """For a stochastic simulator, whose best density is √s φ, nearer to the origin than the failures' s φ."""
    nearer = [(1.0, GaussianMixture.isotropic(density.shares, factor * density.centres)) for factor in (0.5, 0.75)]
    return GaussianMixture.blend([(1.0, density), *nearer])


def adapt(
    state: LimitState, start: GaussianMixture | None, size: int, allowance: float, defensive: float
) -> tuple[GaussianMixture | None, int]:
    """Rounds of ``size`` runs, each drawn from a fit to the worst tenth of the one before, until failures abound.

    Every fit uses the runs of all rounds, weighted as draws from the mean of their densities, so a region that
    was seen once is not lost. A ``start`` that already does well is kept.

    Returns:
        The density, or ``None`` if failure is so common that none is needed, and the number of rounds.
    """
    central = partial(GaussianMixture.central, state.dim, state.device)
    wide = GaussianMixture.blend([(0.25, central()), (0.75, central(3.5))])
    density = defended(start, 0.4) if start else wide
    room = max(_KEPT_NUMBERS / (size * state.dim), 2)
    best, needed, rounds = start or wide, size / 10, int(min(_ROUNDS, (allowance - _RERUNS) / size, room))
    used: list[GaussianMixture] = []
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
                    fits.append((1.0, _fitted(u, flattened(failures, needed / 2), state.generator)))
                if worths[-1] < needed and (elite := _elite(u, margin, size)) is not None:
                    weights = flattened(_weights(log_ratios, elite), needed / 2)
                    fits.append((1.0, _fitted(u, weights, state.generator)))
            advance(1)
            if min(worths) >= needed and min(chances) > _COMMON:
                return None, len(used)
            if start and len(used) == 1 and min(worths) >= needed:
                break
            best = GaussianMixture.blend(fits)
            best = GaussianMixture(
                *state.runner.remembered("density", best.shares, best.centres, best.scales, best.all_axes)
            )
            if min(worths) >= 2 * needed and len(used) > 1:
                break
            density = defended(best, 0.2)
    return defended(_bridged(best) if is_noisy else best, defensive), len(used)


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
