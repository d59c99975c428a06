"""The posterior of a process from cached factors, in blocks that stay in a CPU's cache."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchrel import chunks, streams
from torchrel.processes import kernels
from torchrel.processes.model import Model
from torchrel.processes.objectives import Posterior
from torchrel.state import Resizable, blank

_CELLS = 2**16  # of a block of the kernel matrix
_LEAST_VARIANCE = 1e-17  # relative to the amplitude: below rounding, and only there to keep a deviation positive
_SAME_POINT = 1e-13  # in standard deviations of the inputs: what mapping a point to normal space and back may lose


class Predictor(Resizable):
    """Calling it gives the posterior mean. :class:`Posterior` has the formulas.

    The nugget that lets a kernel matrix factorise also keeps the mean from passing through the runs, and so limits
    its accuracy everywhere. An interpolating process therefore counts it as variation on the smallest scale, the
    nugget effect of geostatistics: it is known at a run, and adds to the variance at every other point.

    Attributes:
        model: The GPyTorch model, with the hyperparameters.
        centres: The runs' points, or the inducing points.
        nugget: The nugget effect, relative to the amplitude. It is zero if there is noise.
    """

    centres: Tensor
    explained: Tensor
    weights_root: Tensor
    nugget: Tensor
    _data_shaped = ("centres", "weights", "explained", "weights_root")

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model, self.weights = model, nn.Parameter(blank(0), requires_grad=False)
        for name in ("centres", "explained", "weights_root"):
            self.register_buffer(name, blank(0))
        self.register_buffer("nugget", blank())

    @property
    def amplitude(self) -> Tensor:
        """The factor on the kernel: the prior variance, if the kernel is a correlation."""
        return self.model.amplitude.detach()

    @property
    def noise(self) -> Tensor:
        """The noise variance of a row whose scale is 1."""
        return self.model.likelihood.noise[0].detach()

    def _adopt(self, posterior: Posterior, centres: Tensor) -> None:
        self.model.set_amplitude(posterior.amplitude)
        for parameter, values in zip(
            (self.weights, self.model.mean_module.coefficients),
            posterior.weights.tensor_split([len(centres)]),
            strict=True,
        ):
            parameter.data, parameter.grad = values.clone(), None
        self.nugget = posterior.nugget * (self.noise == 0)
        # Laid out as in a saved file, so that a loaded model rounds alike.
        self.centres, self.explained = centres.contiguous(), posterior.explained.contiguous()
        self.weights_root = posterior.weights_root.contiguous()

    @property
    def _all_weights(self) -> Tensor:
        return torch.cat([self.weights, self.model.mean_module.coefficients])

    def _blocks(self, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The kernel between points and centres, and the trend's basis at those points."""
        size = max(_CELLS * (1 if z.is_cpu else 64 * chunks.scale(z.device)) // len(self.centres), 256)
        kernel, terms = self.model.kernel, self.model.mean_module.terms
        for part in z.split(16 * size):
            for points, basis in zip(part.split(size), terms(part).split(size), strict=True):
                yield kernels.matrix(kernel, points, self.centres), basis

    def _times(self, cross: Tensor, basis: Tensor, weights: Tensor) -> Tensor:
        return cross @ weights[: len(self.centres)] + basis @ weights[len(self.centres) :]

    def _at_runs(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Which points are runs of an interpolating process, and what the nugget effect adds to the mean there."""
        # Points are looked up by their place along a direction in which no two points of a grid line up.
        direction = torch.arange(1, z.shape[1] + 1, dtype=z.dtype, device=z.device).cos()
        places, order = (self.centres @ direction).sort()
        wanted, slack = z.detach() @ direction, _SAME_POINT * z.shape[1]
        nearest = torch.searchsorted(places, wanted - slack).clamp(max=len(places) - 1)
        is_run = ((places[nearest] - wanted).abs() <= slack) & (self.nugget > 0)
        return is_run, is_run * (self.nugget * self.weights[order])[nearest]

    def forward(self, z: Tensor) -> Tensor:
        return self.functions(z, self._all_weights) + self._at_runs(z)[1]

    def functions(self, z: Tensor, weights: Tensor) -> Tensor:
        """The function of each column of weights, such as those of :meth:`drawn_weights`."""
        return torch.cat([self._times(*block, weights) for block in self._blocks(z)])

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the variance without the noise."""
        means, changes, weights = [], [], self._all_weights
        for cross, basis in self._blocks(z):
            means.append(self._times(cross, basis, weights))
            explained = torch.linalg.vector_norm(cross @ self.explained.T, dim=1).square()
            changes.append(self._times(cross, basis, self.weights_root.T).square().sum(1) - explained)
        prior = torch.cat([kernels.diagonal(self.model.kernel, part) for part in z.split(_CELLS // 16)])
        is_run, residual = self._at_runs(z)
        variance = ((prior + torch.cat(changes)).clamp(min=0) + self.nugget) * ~is_run
        return torch.cat(means) + residual, self.amplitude * variance.clamp(min=_LEAST_VARIANCE)

    def covariance(self, z: Tensor) -> Tensor:
        """Without the noise, shape (n, n)."""
        cross, basis = map(torch.cat, zip(*self._blocks(z), strict=True))
        known, added = cross @ self.explained.T, self._times(cross, basis, self.weights_root.T)
        smooth = kernels.matrix(self.model.kernel, z, z) - known @ known.T + added @ added.T
        is_new = ~self._at_runs(z)[0]
        return (smooth + self.nugget.expand(len(z)).diag()) * (self.amplitude * is_new) * is_new[:, None]

    def drawn_weights(self, n: int, generator: torch.Generator) -> Tensor:
        """For a sparse process: draws of the whole function, as far as the inducing points span it."""
        noise = streams.normal((len(self.weights_root), n), generator)
        return self._all_weights.detach()[:, None] + self.amplitude.sqrt() * (self.weights_root.T @ noise)
