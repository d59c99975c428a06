"""A marginal truncated so far out in a tail that the probability it keeps is below the range of floats."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(8)


class FarTail:
    """Tail probabilities from the log density, by Gauss-Laguerre quadrature: far out, a density is near exponential.

    Args:
        near, far: The ends of the range; the density is higher at ``near``.

    Attributes:
        log_mass: Of the range, before truncation. It is not finite if even the log density is out of range.
    """

    def __init__(self, log_density: Callable[[Tensor], Tensor], near: float, far: float) -> None:
        self._log_density, self._near, self._range = log_density, near, (min(near, far), max(near, far))
        self._side = math.copysign(1, far - near)
        edge = torch.tensor(near, dtype=torch.float64, device="cpu")
        steps = min(abs(far - near), abs(near) or 1.0) * 0.5 ** torch.arange(60, dtype=torch.float64, device="cpu")
        drops = log_density(edge) - log_density(edge + self._side * steps)
        first = int((drops < 1).double().argmax())
        self._length = float(steps[first] / drops[first])  # over which the density falls by a factor of e
        self._log_near = float(self._log_tail(edge)) if self._length > 0 else math.nan
        beyond = float(self._log_tail(edge.new_tensor(far))) if math.isfinite(far + self._log_near) else -math.inf
        self._log_cut = min(beyond - self._log_near, 0.0)  # the share of the tail that lies beyond the range
        self._kept = -math.expm1(self._log_cut)
        self.log_mass = self._log_near + math.log(self._kept) if self._kept > 0 else math.nan

    def _log_tail(self, x: Tensor) -> Tensor:
        points = x[..., None] + self._side * self._length * x.new_tensor(_NODES)
        terms = self._log_density(points) + x.new_tensor(_NODES + np.log(_WEIGHTS * self._length))
        return terms.where(~terms.isnan(), -math.inf).logsumexp(-1)

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """P(X <= x) and P(X > x) after truncation."""
        log_share = (self._log_tail(x) - self._log_near).clamp(self._log_cut, 0)
        inner, outer = -log_share.expm1() / self._kept, (log_share.exp() - math.exp(self._log_cut)) / self._kept
        return (inner, outer) if self._side > 0 else (outer, inner)

    def quantile(self, p: Tensor, q: Tensor) -> Tensor:
        """By Newton's method on the log of the tail, which is nearly straight."""
        inner, outer = (p, q) if self._side > 0 else (q, p)
        from_outer = (outer * self._kept + math.exp(self._log_cut)).clamp(min=1e-300).log()
        target = torch.where(inner < outer, torch.log1p(-inner * self._kept), from_outer)
        x = (self._near - self._side * self._length * target).clamp(*self._range)
        for _ in range(5):
            log_tail = self._log_tail(x)
            step = (log_tail - self._log_near - target) * (log_tail - self._log_density(x)).exp()
            x = (x + self._side * step.nan_to_num(0)).clamp(*self._range)
        return x
