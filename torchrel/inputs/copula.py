"""Dependence between inputs."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrel.arguments import as_tensor, checked
from torchrel.errors import InputError


class GaussianCopula:
    """Gaussian copula, given by one matrix with a row for each input, constants included.

    Args:
        correlation: The correlation of the normal scores.
        spearman: Spearman's rank correlation of the inputs.
        kendall: Kendall's tau of the inputs.
    """

    @checked
    def __init__(self, correlation: Any = None, *, spearman: Any = None, kendall: Any = None) -> None:
        forms = {"correlation": correlation, "spearman": spearman, "kendall": kendall}
        given = [name for name, value in forms.items() if value is not None]
        if len(given) != 1:
            raise InputError("give exactly one of correlation, spearman and kendall")
        name = given[0]
        matrix = as_tensor(forms[name], name, "cpu")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"{name} must be a square matrix, got shape {tuple(matrix.shape)}")
        error = torch.maximum((matrix - matrix.T).abs().max(), (matrix.diagonal() - 1).abs().max())
        if not (error <= 1e-9 and matrix.abs().max() <= 1 + 1e-9):
            raise InputError(f"{name} must be symmetric, with ones on the diagonal and entries in [-1, 1]")
        if name != "correlation":
            matrix = 2 * (math.pi / 6 * matrix).sin() if name == "spearman" else (math.pi / 2 * matrix).sin()
        self.correlation = ((matrix + matrix.T) / 2).fill_diagonal_(1)
        smallest = float(torch.linalg.eigvalsh(self.correlation)[0])
        if smallest < 1e-12:
            raise InputError(
                f"{name} is not positive definite (smallest eigenvalue {smallest:.3g}): its entries "
                "contradict each other or make one input a function of others; weaken them"
            )

    def factor(self, columns: list[int]) -> Tensor:
        """The lower Cholesky factor for a subset of the inputs."""
        return torch.linalg.cholesky(self.correlation[columns][:, columns])

    def spec(self) -> dict[str, Any]:
        return {"name": "gaussian", "correlation": self.correlation.tolist()}
