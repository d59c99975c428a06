"""Weighted points: how many they are worth, and where they gather."""

import torch
from torch import Tensor


def effective_size(weights: Tensor) -> Tensor:
    """Kish's effective sample size along the last axis; zero where all weights are."""
    scaled = weights / weights.amax(-1, keepdim=True)
    return (scaled.sum(-1) ** 2 / scaled.square().sum(-1)).nan_to_num(0)


def flattened(weights: Tensor, needed: float) -> Tensor:
    """Roots of weights that too few points carry."""
    for _ in range(4):
        weights = weights if effective_size(weights) >= needed else weights.sqrt()
    return weights


def clusters(u: Tensor, weights: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Weighted k-means, started by k-means++: the centres, and each point's weight in its cluster (n, count)."""
    centres = u[torch.multinomial(weights, 1, generator=generator)]
    while len(centres) < count:
        odds = weights * torch.cdist(u, centres).amin(1) ** 4 + 1e-300
        centres = torch.cat([centres, u[torch.multinomial(odds, 1, generator=generator)]])
    for _ in range(4):
        nearest = torch.cdist(u, centres).argmin(1, keepdim=True)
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
    for _ in range(20):
        members = distances[centres].argmin(0).index_copy(0, centres, labels)[:, None] == labels
        before, centres = centres, (distances @ (members * weights[:, None])).where(members, torch.inf).argmin(0)
        if torch.equal(before, centres):
            break
    return members
