"""GPyTorch kernels as dense matrices.

Calling a kernel gives a lazy matrix, whose evaluation switches a process-wide setting of GPyTorch. So sums, products
and scalings are taken apart here, and each part is asked directly.
"""

import math
import operator
from functools import reduce

import torch
from torch import Tensor

from torchrel.processes.library import gpytorch
from torchrel.state import GLOBAL_STATE

kernels = gpytorch.kernels


def matrix(kernel: gpytorch.kernels.Kernel, a: Tensor, b: Tensor) -> Tensor:
    """k(a_i, b_j), shape (len(a), len(b))."""
    return _forward(kernel, _active(kernel, a), _active(kernel, b), diag=False)


def diagonal(kernel: gpytorch.kernels.Kernel, a: Tensor) -> Tensor:
    """k(a_i, a_i), shape (len(a),)."""
    a = _active(kernel, a)
    return _forward(kernel, a, a, diag=True)


def _active(kernel: gpytorch.kernels.Kernel, points: Tensor) -> Tensor:
    return points if kernel.active_dims is None else points.index_select(-1, kernel.active_dims)


def _forward(kernel: gpytorch.kernels.Kernel, a: Tensor, b: Tensor, diag: bool) -> Tensor:
    kind = type(kernel)
    if kind is kernels.ScaleKernel:  # which has taken over the active dimensions of its base
        return kernel.outputscale * _forward(kernel.base_kernel, a, b, diag)
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        parts = (diagonal(part, a) if diag else matrix(part, a, b) for part in kernel.kernels)
        return reduce(operator.add if kind is kernels.AdditiveKernel else operator.mul, parts)
    needs_gradient = torch.is_grad_enabled() and any(t.requires_grad for t in (a, b, *kernel.parameters()))
    if kind is kernels.MaternKernel and not needs_gradient:
        return torch.ones_like(a[:, 0]) if diag else _matern(kernel, a, b)
    if any(True for _ in kernel.sub_kernels()):  # it may call them, and so switch the setting
        with GLOBAL_STATE:
            values = kernel.forward(a, b, diag=diag).to_dense()
    else:
        values = kernel.forward(a, b, diag=diag).to_dense()
    return values.diagonal() if diag and values.ndim == 2 else values  # not every kernel heeds diag


def _matern(kernel: gpytorch.kernels.MaternKernel, a: Tensor, b: Tensor) -> Tensor:
    """GPyTorch's formula in place. Predictions with the default kernel spend most of their time here."""
    centre, rate = b.mean(0), math.sqrt(2 * kernel.nu) / kernel.lengthscale
    r = torch.cdist((a - centre) * rate, (b - centre) * rate)
    decay = r.neg().exp_()
    if kernel.nu == 0.5:
        return decay
    return decay.addcmul_(decay, r.addcmul_(r, r, value=1 / 3) if kernel.nu == 2.5 else r)
