"""Marginals that need special functions which torch lacks. SciPy computes them on the host."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchrel.arguments import Positive, Real, checked
from torchrel.errors import InputError, unknown
from torchrel.inputs.marginal import Bounds, Continuous, by_moments, require_order, require_positive_mean


def _on_host(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        values = function(*(tensor.detach().cpu().numpy() for tensor in tensors))
    return torch.from_numpy(np.array(values, dtype=np.float64)).to(tensors[0].device)


class _LogDensity(torch.autograd.Function):
    """SciPy's log density, with a central difference in steps of 1e-4 normal scores as its derivative."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, marginal: "_Frozen") -> Tensor:
        ctx.marginal = marginal
        ctx.save_for_backward(x)
        return _on_host(marginal._frozen.logpdf, x)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        u = ctx.marginal.to_normal(ctx.saved_tensors[0])
        low, high = ctx.marginal.from_normal(u - 1e-4), ctx.marginal.from_normal(u + 1e-4)
        return grad * (ctx.marginal._log_density(high) - ctx.marginal._log_density(low)) / (high - low), None


class _Frozen(Continuous):
    def __init__(self, frozen: Any, parameters: dict[str, Any], bounds: Bounds) -> None:
        self._frozen = frozen
        ends = np.asarray(frozen.support(), dtype=float)
        if ends.shape != (2,) or np.isnan(ends).any():
            raise InputError(f"SciPy's {frozen.dist.name} needs valid scalar parameters, got {parameters}")
        super().__init__(parameters, (float(ends[0]), float(ends[1])), bounds)

    @property
    def mean(self) -> float:
        return super().mean if self._truncated else float(self._frozen.mean())

    @property
    def std(self) -> float:
        return super().std if self._truncated else float(self._frozen.std())

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return _on_host(self._frozen.cdf, x), _on_host(self._frozen.sf, x)

    def _quantile(self, p: Tensor, q: Tensor) -> Tensor:
        def nearer(p: np.ndarray, q: np.ndarray) -> np.ndarray:
            x, low = np.empty_like(p), p < q
            x[low], x[~low] = self._frozen.ppf(p[low]), self._frozen.isf(q[~low])
            return x

        return _on_host(nearer, p, q)

    def _log_density(self, x: Tensor) -> Tensor:
        return _LogDensity.apply(x, self)


class SciPy(_Frozen):
    """Any continuous SciPy distribution. :class:`Inputs` wraps a frozen one by itself; use this to truncate it.

    Args:
        law: A frozen distribution, or the name of one in ``scipy.stats``.
        parameters: With a name, its keyword arguments.
    """

    dist = "scipy"

    @checked
    def __init__(self, law: Any, parameters: dict[str, Real] | None = None, *, bounds: Bounds = None) -> None:
        known = {name: value for name, value in vars(stats).items() if isinstance(value, stats.rv_continuous)}
        if isinstance(law, str):
            if law not in known:
                raise unknown("SciPy distribution", law, known)
            try:
                law = known[law](**(parameters or {}))
            except TypeError:
                shapes = f"{known[law].shapes}, " if known[law].shapes else ""
                raise InputError(f"SciPy's {law} takes the parameters {shapes}loc, scale") from None
        elif parameters is not None:
            raise InputError("a frozen SciPy distribution has its parameters already; leave them out")
        elif isinstance(law, stats.rv_continuous) and not law.shapes:
            law = law()
        family = getattr(law, "dist", None)
        if not isinstance(family, stats.rv_continuous):
            raise InputError(f"expected a torchrel marginal or a frozen continuous SciPy distribution, got {law!r}")
        names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, law.args, strict=False)) | law.kwds
        # Only a distribution that scipy.stats ships can be rebuilt from its name.
        name: str | None = law.dist.name
        if type(law.dist) is not type(known.get(law.dist.name)):
            name = None
        values = {key: np.asarray(value).tolist() for key, value in given.items()}
        super().__init__(law, {"law": name, "parameters": values}, bounds)


class Gamma(_Frozen):
    """Gamma distribution with mean ``shape * scale``."""

    dist = "gamma"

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
            shape, scale = (moments[0] / moments[1]) ** 2, moments[1] ** 2 / moments[0]
        super().__init__(stats.gamma(shape, scale=scale), {"shape": shape, "scale": scale}, bounds)


class Beta(_Frozen):
    """Beta distribution with exponents ``alpha`` and ``beta``, stretched onto [``lower``, ``upper``]."""

    dist = "beta"

    @checked
    def __init__(
        self,
        *,
        mean: Real | None = None,
        std: Positive | None = None,
        alpha: Positive | None = None,
        beta: Positive | None = None,
        lower: Real = 0.0,
        upper: Real = 1.0,
        bounds: Bounds = None,
    ) -> None:
        require_order(lower, upper)
        if moments := by_moments(mean, std, alpha=alpha, beta=beta):
            left, right = moments[0] - lower, upper - moments[0]
            total = left * right / moments[1] ** 2 - 1
            if total <= 0:
                raise InputError(
                    f"no beta distribution on [{lower:g}, {upper:g}] has mean {mean:g} and std {std:g}; "
                    "set lower and upper so that (mean - lower)(upper - mean) exceeds std^2"
                )
            alpha, beta = total * left / (upper - lower), total * right / (upper - lower)
        parameters = {"alpha": alpha, "beta": beta, "lower": lower, "upper": upper}
        super().__init__(stats.beta(alpha, beta, lower, upper - lower), parameters, bounds)


class Student(_Frozen):
    """Student's t distribution with ``df`` degrees of freedom, by moments or by ``location`` and ``scale``."""

    dist = "student"

    @checked
    def __init__(
        self,
        *,
        df: Positive,
        mean: Real | None = None,
        std: Positive | None = None,
        location: Real | None = None,
        scale: Positive | None = None,
        bounds: Bounds = None,
    ) -> None:
        if moments := by_moments(mean, std, location=location, scale=scale):
            if df <= 2:
                raise InputError(f"df = {df:g} has no finite std; give location and scale")
            location, scale = moments[0], moments[1] * math.sqrt((df - 2) / df)
        super().__init__(stats.t(df, location, scale), {"df": df, "location": location, "scale": scale}, bounds)
