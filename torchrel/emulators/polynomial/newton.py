"""Damped Newton as a torch optimizer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_SHORT_STEP = 0.05  # a last step that moves no coefficient further is taken unchecked, which saves an evaluation
_SUFFICIENT_GAIN = 0.02  # Armijo's condition: the share of the predicted gain that a step must achieve


class Quadratic(NamedTuple):
    """A loss with its gradient and Hessian."""

    loss: float
    gradient: Tensor
    hessian: Tensor


def inverse_root(hessian: Tensor) -> Tensor:
    """F with F Fᵀ the inverse Hessian. Where the curvature is negative, its magnitude counts."""
    scale = hessian.diagonal().abs().clamp(min=1e-300).rsqrt()
    scaled = hessian * scale * scale[:, None]
    lower, failed = torch.linalg.cholesky_ex(scaled)
    if not failed:
        return torch.linalg.solve_triangular(lower.T, scale.new_ones(len(scale)).diag(), upper=True) * scale[:, None]
    values, vectors = torch.linalg.eigh(scaled)
    return scale[:, None] * vectors * values.abs().clamp(min=1e-6).rsqrt()


class Newton(torch.optim.Optimizer):
    """Newton's method with backtracking, on one parameter vector.

    Like L-BFGS, one :meth:`step` runs to convergence. The closure returns a :class:`Quadratic`.

    Args:
        tolerance: The iteration ends with the first step whose predicted gain, gᵀH⁻¹g / 2, is below this.
    """

    def __init__(self, parameter: Tensor, tolerance: float, max_iter: int = 60) -> None:
        super().__init__([parameter], {})
        self.tolerance, self.max_iter = tolerance, max_iter
        self.promised = math.inf

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.param_groups.append(param_group)  # the inherited method imports torch's compiler, for seconds

    def step(self, closure: Callable[[], Quadratic]) -> Quadratic:  # type: ignore[override]
        parameter = self.param_groups[0]["params"][0].data
        here, length = closure(), 1.0
        for _ in range(self.max_iter if math.isfinite(here.loss) else 0):
            root = inverse_root(here.hessian)
            whitened = here.gradient @ root
            self.promised = float(whitened @ whitened) / 2
            origin, direction, length = parameter.clone(), root @ whitened, min(1.0, 3 * length)
            # Along a flat direction a step can promise little and still be long, and end anywhere.
            if self.promised < self.tolerance and direction.abs().max() < _SHORT_STEP:
                parameter -= direction
                return Quadratic(here.loss - self.promised, 0 * here.gradient, here.hessian)
            while length > 1e-7:
                parameter.copy_(origin - length * direction)
                there = closure()
                if there.loss <= here.loss - _SUFFICIENT_GAIN * length * self.promised:
                    break
                length /= 3
            else:
                parameter.copy_(origin)
                break
            here = there
            if self.promised < self.tolerance:
                break
        return here
