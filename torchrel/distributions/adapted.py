"""Tails and quantiles for the distributions of torch, which has no ``sf`` and not always a ``cdf``."""

import copy
import math
from typing import Any

import torch
from scipy.special import stdtr
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Normal, StudentT, TransformedDistribution

from torchrel import gaussian
from torchrel.distributions.scalar import ScalarDistribution
from torchrel.errors import InputError


def _within(value: Tensor, support: Any) -> tuple[Tensor, Tensor]:
    """The value moved just inside a support; and -1, 0 or 1 for one that was below it, in it or above it."""
    side = torch.zeros_like(value)
    for name, end in (("lower_bound", -1), ("upper_bound", 1)):
        if hasattr(support, name):
            bound = torch.as_tensor(getattr(support, name), dtype=value.dtype, device=value.device)
            is_out = end * (value - bound) >= 0
            value, side = (bound - end * (4e-16 * bound.abs() + 1e-300)).where(is_out, value), side + end * is_out
    return value, side


def _unchecked(law: Any) -> Distribution:
    law = copy.copy(law)
    law._validate_args = False
    if isinstance(law, TransformedDistribution):
        law.base_dist = _unchecked(law.base_dist)
    return law


def _student_tail(law: StudentT, value: Tensor, sign: int) -> Tensor:
    """By SciPy, on the host. It has no gradient in the degrees of freedom."""
    t, df = torch.broadcast_tensors(sign * (value - law.loc) / law.scale, law.df.detach())
    tail = t.new_tensor(stdtr(df.cpu().numpy(), t.detach().cpu().numpy()))
    if t.requires_grad:
        return tail + StudentT(df, validate_args=False).log_prob(t.detach()).exp() * (t - t.detach())
    return tail


def _any_tail(law: Distribution, value: Tensor, sign: int) -> Tensor:
    """Normal and Student laws, and their mixtures and transforms, keep full precision. Others are good to 1e-16."""
    if isinstance(law, Normal):
        return gaussian.cdf(sign * (value - law.loc) / law.scale)
    if isinstance(law, StudentT):
        return _student_tail(law, value, sign)
    if isinstance(law, MixtureSameFamily):
        tails = _any_tail(law.component_distribution, value[..., None], sign)
        return (law.mixture_distribution.probs * tails).sum(-1)
    if sign < 0 and hasattr(law, "sf"):
        return law.sf(value)
    try:
        if isinstance(law, TransformedDistribution) and type(law).cdf is TransformedDistribution.cdf:
            rising = torch.ones_like(value)
            for transform in reversed(law.transforms):
                value, rising = transform.inv(_within(value, transform.codomain)[0]), rising * transform.sign
            return _any_tail(law.base_dist, value, sign).where(rising > 0, _any_tail(law.base_dist, value, -sign))
        value, side = _within(value, law.support if type(law).support is not Distribution.support else None)
        below = law.cdf(value).where(side == 0, (1 + side) / 2)
    except NotImplementedError:
        raise InputError(f"{type(law).__name__} has no cdf, which Pf needs; return a law that has one") from None
    return below if sign > 0 else 1 - below


class Adapted(ScalarDistribution):
    """Any scalar torch distribution as a :class:`ScalarDistribution`."""

    def __init__(self, law: Distribution, device: torch.device) -> None:
        self.law = law
        super().__init__(law.batch_shape, device)

    def log_prob(self, value: Any) -> Tensor:
        y = self._tensor(value)
        try:
            return self.law.log_prob(y)
        except ValueError:  # torch refuses a value outside the support
            return _unchecked(self.law).log_prob(y).where((self.cdf(y) > 0) & (self.sf(y) > 0), -math.inf)

    def _tail(self, value: Any, sign: int) -> Tensor:
        return _any_tail(self.law, self._tensor(value), sign)

    def icdf(self, value: Any) -> Tensor:
        p = self._tensor(value)
        if isinstance(self.law, Normal):
            return self.law.loc + self.law.scale * torch.special.ndtri(p)
        try:
            return self.law.icdf(p)
        except NotImplementedError:
            return self._solve_quantile(p, p.new_zeros(self.batch_shape), p.new_ones(()))

    @property
    def mean(self) -> Tensor:
        try:
            return self.law.mean
        except NotImplementedError:
            return super().mean

    @property
    def variance(self) -> Tensor:
        try:
            return self.law.variance
        except NotImplementedError:
            return super().variance
