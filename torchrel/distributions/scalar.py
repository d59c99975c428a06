"""The interface of a response's distribution, and the root finder that its implementations share."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchrel import gaussian, streams
from torchrel.arguments import as_tensor


@torch.no_grad()
def solve(residual: Callable[[Tensor], tuple[Tensor, Tensor]], x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Elementwise roots of an increasing function, by Newton's method kept inside a shrinking bracket.

    Args:
        residual: Returns the function and its slope.
        x: Where to start. An element that starts at an end, with its root beyond it, stays there.
    """
    for _ in range(200):
        value, slope = residual(x)
        low, high = torch.where(value < 0, x, low), torch.where(value > 0, x, high)
        newton = x - value / slope
        inside = ((newton > low) & (newton < high)) | (newton == x)
        step = torch.where(value == 0, x, torch.where(inside, newton, (low + high) / 2)) - x
        x = x + step
        # After a Newton step this small, what remains is of the order of its square.
        if not (step.abs() > torch.where(inside, 1e-7, 1e-13 * (1 + x.abs()))).any():
            break
    return torch.where(value.isnan(), math.nan, x)


class ScalarDistribution(Distribution):
    """A batch of scalar float64 distributions with both tails, and sampling from a given generator."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, batch_shape: torch.Size, device: torch.device) -> None:
        super().__init__(batch_shape, validate_args=False)
        self.device = device

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real

    def _tensor(self, value: Any) -> Tensor:
        return as_tensor(value, "value", self.device)

    def _tail(self, value: Any, sign: int) -> Tensor:
        """The lower tail for sign 1, the upper for -1."""
        raise NotImplementedError

    def cdf(self, value: Any) -> Tensor:
        return self._tail(value, 1)

    def sf(self, value: Any) -> Tensor:
        """P(Y > value), accurate where ``1 - cdf`` would round to zero."""
        return self._tail(value, -1)

    def _uniform(self, sample_shape: Any, generator: torch.Generator | None) -> Tensor:
        """Without a generator, torch's global one is used, as by any torch distribution."""
        shape = self._extended_shape(torch.Size(sample_shape))
        if generator is None:
            return torch.rand(shape, dtype=torch.float64, device=self.device).clamp(min=2.0**-54)
        return streams.uniform(shape, streams.generator(generator, self.device))

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        return self.icdf(self._uniform(sample_shape, generator))

    def rule(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Values and weights that integrate against the distribution, leaving out 1e-9 of each tail."""
        for u, weight in zip(*gaussian.rule(49, 6.0, self.device), strict=True):
            yield self.icdf(gaussian.cdf(u)), weight

    def _moment(self, centre: Tensor | float, order: int) -> Tensor:
        nodes, weights = gaussian.rule(121, 6.0, self.device)
        terms = (w * (self.icdf(gaussian.cdf(u)) - centre) ** order for u, w in zip(nodes, weights, strict=True))
        return sum(terms, nodes.new_zeros(self.batch_shape))

    @property
    def mean(self) -> Tensor:
        """By quadrature over the quantiles, for a distribution that has no closed form."""
        return self._moment(0.0, 1)

    @property
    def variance(self) -> Tensor:
        return self._moment(self.mean, 2)

    def _solve_quantile(self, p: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
        """Quantiles from the tails and the density, for a distribution of about this centre and scale."""
        target = torch.special.ndtri(p)
        goal = target.clamp(-37, 37)

        def residual(x: Tensor) -> tuple[Tensor, Tensor]:
            y = centre + scale * x.sinh()  # reaches the far end of a heavy tail in a few steps
            u = gaussian.score(self.cdf(y), self.sf(y))
            slope = (self.log_prob(y) - gaussian.log_pdf(u)).exp() * scale * x.cosh()
            # At the end of a support the score is so steep that a Newton step would pass for convergence.
            return u - goal, slope.where((slope < 1e6) | ((u - goal).abs() < 0.1), 0)

        with torch.no_grad():
            start = goal.asinh() + torch.zeros_like(centre)
            y = centre + scale * solve(residual, start, start - 40, start + 40).sinh()
        if torch.is_grad_enabled() and (miss := self.cdf(y) - p).requires_grad:
            y = y - (miss - miss.detach()) / self.log_prob(y).detach().exp().clamp(min=1e-300)
        return torch.where(target.isinf(), target, y)
