"""Marginals whose tails and quantiles are closed forms, computed in torch on any device.

Each is given by ``mean`` and ``std`` or by its own parameters. ``bounds=(a, b)`` truncates it, with
moments and parameters meant before truncation; ``None`` leaves an end open.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from torchrel import gaussian
from torchrel.arguments import Positive, Real, as_tensor, checked
from torchrel.errors import InputError
from torchrel.inputs.marginal import Bounds, Continuous, by_moments, require_order, require_positive_mean
from torchrel.streams import Numbers

_LINE, _HALF_LINE = (-math.inf, math.inf), (0.0, math.inf)


def _log(p: Tensor, q: Tensor) -> Tensor:
    """log p, given p and q = 1 - p."""
    return torch.where(p < q, p.log(), torch.log1p(-q))


class Normal(Continuous):
    """Normal distribution.

    >>> Normal(mean=1.0, std=2.0).from_normal(torch.tensor([3.0])).tolist()
    [7.0]
    """

    dist = "normal"

    @checked
    def __init__(self, *, mean: Real, std: Positive, bounds: Bounds = None) -> None:
        self._location, self._scale = mean, std
        super().__init__({"mean": mean, "std": std}, _LINE, bounds)

    def _score(self, x: Tensor) -> Tensor:
        return (x - self._location) / self._scale

    def _value(self, u: Tensor) -> Tensor:
        return (self._scale * u).add_(self._location)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = self._score(x)
        return gaussian.cdf(u), gaussian.cdf(-u)

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return self._value(gaussian.score(p, q))

    def _log_density(self, x: Tensor) -> Tensor:
        return gaussian.log_pdf(self._score(x)) - math.log(self._scale)

    def _fill(self, out: Tensor, numbers: Numbers) -> Tensor:
        if self._truncated:
            return super()._fill(out, numbers)
        numbers.fill_normal(out, self._location, self._scale)
        return out.exp_() if isinstance(self, Lognormal) else out

    def from_normal(self, u: Tensor) -> Tensor:
        return super().from_normal(u) if self._truncated else self._value(as_tensor(u, "u"))

    def to_normal(self, x: Tensor) -> Tensor:
        return super().to_normal(x) if self._truncated else self._score(as_tensor(x, "x"))


class Lognormal(Normal):
    """Lognormal distribution; ``mu`` and ``sigma`` are the mean and standard deviation of its logarithm."""

    dist = "lognormal"

    @checked
    def __init__(
        self,
        *,
        mean: Real | None = None,
        std: Positive | None = None,
        mu: Real | None = None,
        sigma: Positive | None = None,
        bounds: Bounds = None,
    ) -> None:
        if moments := by_moments(mean, std, mu=mu, sigma=sigma):
            require_positive_mean(moments[0])
            sigma = math.sqrt(math.log1p((moments[1] / moments[0]) ** 2))
            mu = math.log(moments[0]) - sigma**2 / 2
        assert mu is not None and sigma is not None
        self._location, self._scale = mu, sigma
        Continuous.__init__(self, {"mu": mu, "sigma": sigma}, _HALF_LINE, bounds)

    def _score(self, x: Tensor) -> Tensor:
        return super()._score(x.clamp(min=0).log())

    def _value(self, u: Tensor) -> Tensor:
        return super()._value(u).exp_()

    def _log_density(self, x: Tensor) -> Tensor:
        return torch.where(x > 0, super()._log_density(x) - x.log(), -math.inf)


class Uniform(Continuous):
    """Uniform distribution between ``lower`` and ``upper``."""

    dist = "uniform"

    @checked
    def __init__(
        self,
        *,
        mean: Real | None = None,
        std: Positive | None = None,
        lower: Real | None = None,
        upper: Real | None = None,
        bounds: Bounds = None,
    ) -> None:
        if moments := by_moments(mean, std, lower=lower, upper=upper):
            lower, upper = (moments[0] + side * math.sqrt(3) * moments[1] for side in (-1, 1))
        assert lower is not None and upper is not None
        require_order(lower, upper)
        self._lower, self._upper, self._width = lower, upper, upper - lower
        super().__init__({"lower": lower, "upper": upper}, (lower, upper), bounds)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x - self._lower) / self._width, (self._upper - x) / self._width

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return torch.where(p < q, self._lower + p * self._width, self._upper - q * self._width)

    def _fill(self, out: Tensor, numbers: Numbers) -> Tensor:
        lower, upper = self.support
        return numbers.fill_uniform(out).mul_(upper - lower).add_(lower).clamp_(max=upper)

    def _log_density(self, x: Tensor) -> Tensor:
        return torch.full_like(x, -math.log(self._width))


class Triangular(Continuous):
    """Triangular distribution on [``lower``, ``upper``] with its peak at ``mode``; symmetric if given by moments."""

    dist = "triangular"

    @checked
    def __init__(
        self,
        *,
        mean: Real | None = None,
        std: Positive | None = None,
        lower: Real | None = None,
        mode: Real | None = None,
        upper: Real | None = None,
        bounds: Bounds = None,
    ) -> None:
        if moments := by_moments(mean, std, lower=lower, mode=mode, upper=upper):
            lower, mode, upper = (moments[0] + side * math.sqrt(6) * moments[1] for side in (-1, 0, 1))
        assert lower is not None and mode is not None and upper is not None
        require_order(lower, upper)
        if not lower <= mode <= upper:
            raise InputError(f"mode must lie between lower and upper, got {mode:g}")
        self._lower, self._upper, self._width = lower, upper, upper - lower
        self._rise, self._fall = (mode - lower) / self._width, (upper - mode) / self._width
        super().__init__({"lower": lower, "mode": mode, "upper": upper}, (lower, upper), bounds)

    def _distances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x - self._lower) / self._width, (self._upper - x) / self._width

    # With r and s the distances to the near and the far end, and a the near side's share of the width,
    # a tail is r²/a up to the mode and (r(1 + s) - a)/(1 - a) beyond, which also holds for a = 0.
    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def tail(r: Tensor, s: Tensor, a: float) -> Tensor:
            return torch.where(r < a, r * r / a, (r * (1 + s) - a) / (1 - a)) if a < 1 else r * r

        left, right = self._distances(x)
        return tail(left, right, self._rise), tail(right, left, self._fall)

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        def distance(p: Tensor, q: Tensor, a: float) -> Tensor:
            return torch.where(p < a, (p * a).sqrt(), (p + q * a) / (1 + (q * (1 - a)).sqrt())) * self._width

        low, high = self._lower + distance(p, q, self._rise), self._upper - distance(q, p, self._fall)
        return torch.where(p < q, low, high)

    def _log_density(self, x: Tensor) -> Tensor:
        sides = [r / a for r, a in zip(self._distances(x), (self._rise, self._fall), strict=True) if a > 0]
        return (2 / self._width * torch.minimum(sides[0], sides[-1])).log()


class _LocationScale(Continuous):
    """A distribution on the whole line, ``location + scale * z``."""

    _unit_mean, _unit_std = 0.0, 1.0

    @checked
    def __init__(
        self,
        *,
        mean: Real | None = None,
        std: Positive | None = None,
        location: Real | None = None,
        scale: Positive | None = None,
        bounds: Bounds = None,
    ) -> None:
        if moments := by_moments(mean, std, location=location, scale=scale):
            scale = moments[1] / self._unit_std
            location = moments[0] - self._unit_mean * scale
        assert location is not None and scale is not None
        self._location, self._scale = location, scale
        super().__init__({"location": location, "scale": scale}, _LINE, bounds)

    def _z(self, x: Tensor) -> Tensor:
        return (x - self._location) / self._scale


class Gumbel(_LocationScale):
    """Gumbel distribution of maxima."""

    dist = "gumbel"
    _unit_mean, _unit_std = float(np.euler_gamma), math.pi / math.sqrt(6)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_p = -(-self._z(x)).exp()
        return log_p.exp(), -log_p.expm1()

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return self._location - self._scale * (-_log(p, q)).log()

    def _fill(self, out: Tensor, numbers: Numbers) -> Tensor:
        if self._truncated:
            return super()._fill(out, numbers)
        scale = self._scale if isinstance(self, GumbelMin) else -self._scale
        return numbers.fill_uniform(out).log_().neg_().log_().mul_(scale).add_(self._location)

    def _log_density(self, x: Tensor) -> Tensor:
        z = self._z(x)
        return -z - (-z).exp() - math.log(self._scale)


class GumbelMin(Gumbel):
    """Gumbel distribution of minima: the mirror image of :class:`Gumbel` about ``location``."""

    dist = "gumbel_min"
    _unit_mean = -Gumbel._unit_mean

    def _z(self, x: Tensor) -> Tensor:
        return -super()._z(x)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return super()._tails(x)[::-1]

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return self._location + self._scale * (-_log(q, p)).log()


class Logistic(_LocationScale):
    """Logistic distribution."""

    dist = "logistic"
    _unit_std = math.pi / math.sqrt(3)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._z(x).sigmoid(), (-self._z(x)).sigmoid()

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return self._location + self._scale * (p.log() - q.log())

    def _log_density(self, x: Tensor) -> Tensor:
        z, log_sigmoid = self._z(x), torch.nn.functional.logsigmoid
        return log_sigmoid(z) + log_sigmoid(-z) - math.log(self._scale)


class Laplace(_LocationScale):
    """Laplace (double exponential) distribution."""

    dist = "laplace"
    _unit_std = math.sqrt(2)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z = self._z(x)
        near = (-z.abs()).exp() / 2
        return torch.where(z < 0, near, 1 - near), torch.where(z < 0, 1 - near, near)

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return self._location + self._scale * torch.where(p < q, (2 * p).log(), -(2 * q).log())

    def _log_density(self, x: Tensor) -> Tensor:
        return -self._z(x).abs() - math.log(2 * self._scale)


class Weibull(Continuous):
    """Weibull distribution: P(X > x) = exp(-(x / scale)^shape)."""

    dist = "weibull"

    @checked
    def __init__(
        self,
        *,
        mean: Real | None = None,
        std: Positive | None = None,
        shape: Positive | None = None,
        scale: Positive | None = None,
        bounds: Bounds = None,
    ) -> None:
        if moments := by_moments(mean, std, shape=shape, scale=scale):
            require_positive_mean(moments[0])
            ratio = moments[1] / moments[0]
            if not 1e-5 <= ratio <= 1e3:
                raise InputError(f"std / mean must lie in [1e-5, 1e3], got {ratio:g}; give shape and scale")
            target = math.log1p(ratio**2)
            inverse = brentq(lambda r: math.lgamma(1 + 2 * r) - 2 * math.lgamma(1 + r) - target, 0, 20, xtol=1e-16)
            shape, scale = 1 / inverse, moments[0] / math.gamma(1 + inverse)
        assert shape is not None and scale is not None
        self._start({"shape": shape, "scale": scale}, shape, scale, bounds)

    def _start(self, parameters: dict[str, Any], shape: float, scale: float, bounds: Bounds) -> None:
        self._shape, self._scale = shape, scale
        super().__init__(parameters, _HALF_LINE, bounds)

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_q = -((x / self._scale) ** self._shape)
        return -log_q.expm1(), log_q.exp()

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        return self._scale * (-_log(q, p)) ** (1 / self._shape)

    def _log_density(self, x: Tensor) -> Tensor:
        z = x / self._scale
        return math.log(self._shape / self._scale) + torch.xlogy(self._shape - 1, z) - z**self._shape


def _mean_of_one_parameter(mean: float | None, std: float | None, ratio: float, **own: float | None) -> float | None:
    """The mean, if a distribution whose std is ``ratio`` times its mean is given by moments."""
    ((name, value),) = own.items()
    if (value is None) == (mean is None and std is None):
        raise InputError(f"give either {name}, or mean or std")
    if mean is not None and std is not None and not math.isclose(std, ratio * mean, rel_tol=1e-3):
        raise InputError(f"this distribution has std = {ratio:.4g} x mean; give only one of them, or use weibull")
    return std / ratio if mean is None and std is not None else mean


class Exponential(Weibull):
    """Exponential distribution, by ``rate``, ``mean`` or ``std``."""

    dist = "exponential"

    @checked
    def __init__(
        self,
        *,
        mean: Positive | None = None,
        std: Positive | None = None,
        rate: Positive | None = None,
        bounds: Bounds = None,
    ) -> None:
        if mean := _mean_of_one_parameter(mean, std, 1.0, rate=rate):
            rate = 1 / mean
        assert rate is not None
        self._start({"rate": rate}, 1.0, 1 / rate, bounds)


class Rayleigh(Weibull):
    """Rayleigh distribution, by ``scale`` (its mode), ``mean`` or ``std``."""

    dist = "rayleigh"

    @checked
    def __init__(
        self,
        *,
        mean: Positive | None = None,
        std: Positive | None = None,
        scale: Positive | None = None,
        bounds: Bounds = None,
    ) -> None:
        if mean := _mean_of_one_parameter(mean, std, math.sqrt(4 / math.pi - 1), scale=scale):
            scale = mean / math.sqrt(math.pi / 2)
        assert scale is not None
        self._start({"scale": scale}, 2.0, scale * math.sqrt(2), bounds)
