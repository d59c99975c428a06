"""Laws in the units of the raw response."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrel.distributions.adapted import Adapted
from torchrel.distributions.scalar import ScalarDistribution
from torchrel.distributions.transform import ResponseTransform


class Response(ScalarDistribution):
    """The law of y, given the law of ``warp(y)``."""

    def __init__(self, law: Distribution, response_transform: ResponseTransform) -> None:
        device = response_transform.values.device
        self.law, self.response_transform = (
            law if isinstance(law, ScalarDistribution) else Adapted(law, device),
            response_transform,
        )
        super().__init__(law.batch_shape, device)

    def log_prob(self, value: Any) -> Tensor:
        y = self._tensor(value)
        return self.law.log_prob(self.response_transform(y)) + self.response_transform.log_slope(y)

    def _tail(self, value: Any, sign: int) -> Tensor:
        return self.law._tail(self.response_transform(self._tensor(value)), sign)

    def icdf(self, value: Any) -> Tensor:
        return self.response_transform.inverse(self.law.icdf(value))

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        return self.response_transform.inverse(self.law.sample(sample_shape, generator))

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        if self.response_transform.is_affine:
            return self.response_transform.inverse(self.law.mean), self.law.variance * (
                self.response_transform.values[[1, 6]].prod()
            ) ** 2
        origin, first, second = self.icdf(0.5).detach(), self._tensor(0.0), self._tensor(0.0)
        for value, weight in self.law.rule():
            gap = self.response_transform.inverse(value) - origin
            first, second = first + weight * gap, second + weight * gap * gap
        return origin + first, second - first * first

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]


class Stacked(ScalarDistribution):
    """Laws at the same m points, each of batch shape (m,) or (k, m), joined into one batch (n, m)."""

    def __init__(self, laws: Sequence[ScalarDistribution]) -> None:
        self.laws, self.sizes = laws, [law.batch_shape[:-1].numel() for law in laws]
        super().__init__(torch.Size((sum(self.sizes), laws[0].batch_shape[-1])), laws[0].device)

    def _each(self, value: Any, function: Callable[[ScalarDistribution, Tensor], Tensor]) -> Tensor:
        value = torch.atleast_2d(self._tensor(value))
        parts = [value] * len(self.laws) if value.shape[-2] == 1 else value.split(self.sizes, -2)
        return torch.cat([function(law, part) for law, part in zip(self.laws, parts, strict=True)], -2)

    def log_prob(self, value: Any) -> Tensor:
        return self._each(value, lambda law, part: law.log_prob(part))

    def _tail(self, value: Any, sign: int) -> Tensor:
        return self._each(value, lambda law, part: law._tail(part, sign))

    def icdf(self, value: Any) -> Tensor:
        return self._each(value, lambda law, part: law.icdf(part))

    @property
    def mean(self) -> Tensor:
        return torch.vstack([law.mean for law in self.laws])

    @property
    def variance(self) -> Tensor:
        return torch.vstack([law.variance for law in self.laws])
