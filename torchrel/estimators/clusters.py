"""The effective sample size of weighted points, and their clusters."""

import torch
from torch import Tensor

# Set by trial: more roots even out the weights further, and leave less of what they say.
_MOST_ROOTS = 4
# Set by trial. The clusters only place an importance density or a batch of runs, so they need not converge.
_MEANS_STEPS, _MEDOIDS_STEPS = 4, 20


def effective_size(weights: Tensor) -> Tensor:
    """Kish's effective sample size (Σw)² / Σw² along the last axis; zero where all weights are zero."""
    scaled = weights / weights.amax(-1, keepdim=True)
    return (scaled.sum(-1) ** 2 / scaled.square().sum(-1)).nan_to_num(0)


def flattened(weights: Tensor, needed: float) -> Tensor:
    """Temper the weights by repeated square roots, while their effective sample size is below ``needed``."""
    for _ in range(_MOST_ROOTS):
        weights = weights if effective_size(weights) >= needed else weights.sqrt()
    return weights


def squared_distances(u: Tensor, centres: Tensor) -> Tensor:
    """Shape (k, n), for points (n, d) and a few centres (k, d). It takes a third of the time of ``torch.cdist``."""
    return torch.addmm(centres.square().sum(1, keepdim=True) + u.square().sum(1), centres, u.T, alpha=-2).clamp(min=0)


def clusters(u: Tensor, weights: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Weighted k-means, started by k-means++: the centres, and each point's weight in its cluster (n, count)."""
    centres = u[torch.multinomial(weights, 1, generator=generator)]
    while len(centres) < count:
        odds = weights * squared_distances(u, centres).amin(0).square() + 1e-300
        centres = torch.cat([centres, u[torch.multinomial(odds, 1, generator=generator)]])
    for _ in range(_MEANS_STEPS):
        nearest = squared_distances(u, centres).min(0).indices[:, None]
        members = (nearest == torch.arange(count, device=u.device)) * weights[:, None]
        centres = members.T @ u / members.sum(0)[:, None].clamp(min=1e-300)
    return centres, members


def medoids(u: Tensor, weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Weighted k-medoids, by Voronoi iteration: whether each point is in each cluster (n, count). None is empty."""
    distances, labels = torch.cdist(u, u), torch.arange(count, device=u.device)
    centres = torch.multinomial(weights, 1, generator=generator)
    while len(centres) < count:
        odds = (weights * distances[centres].amin(0).square() + 1e-300).index_fill(0, centres, 0)
        centres = torch.cat([centres, torch.multinomial(odds, 1, generator=generator)])
    for _ in range(_MEDOIDS_STEPS):
        members = distances[centres].argmin(0).index_copy(0, centres, labels)[:, None] == labels
        before, centres = centres, (distances @ (members * weights[:, None])).where(members, torch.inf).argmin(0)
        if torch.equal(before, centres):
            break
    return members
