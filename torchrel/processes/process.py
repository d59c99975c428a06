"""A conditioned Gaussian process, and the search for its hyperparameters."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize
from torch import Tensor, nn

from torchrel import chunks, streams
from torchrel.chaos.terms import Terms
from torchrel.processes.kernels import Kernel, correlation, spread_out
from torchrel.processes.solving import NUGGET, Rows, Solution, exact, variational
from torchrel.state import Resizable, blank

Range = tuple[float, float]
_LENGTHS, _NO_NOISE = (math.log(0.01), math.log(1000)), (-60.0, -60.0)
_PRIOR_SPREAD = 2.0  # of a log length scale: with few runs, the likelihood alone can switch an input off
_FIRST_ROWS, _MOST_ROWS = 200, 3000  # on which all starts are tried, and on which the best one is finished
_CELLS = 2**16  # of a block of correlations, which then stays in a CPU's cache


class Process(Resizable):
    """Calling it gives the mean.

    Attributes:
        theta: The logarithms of the length scales, and of the noise variance over the amplitude.
    """

    theta: Tensor
    centres: Tensor
    amplitude: Tensor
    explained: Tensor
    doubt: Tensor
    _data_shaped = ("theta", "centres", "weights", "explained", "doubt")

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel, self.trend = kernel, Terms()
        for name in ("theta", "centres", "explained", "doubt"):
            self.register_buffer(name, blank(0))
        self.register_buffer("amplitude", blank())
        self.weights = nn.Parameter(blank(0), requires_grad=False)

    @property
    def lengths(self) -> Tensor:
        return self.theta[:-1].exp()

    @property
    def noise(self) -> Tensor:
        """The variance of a row whose scale is 1."""
        return self.amplitude * self.theta[-1].exp()

    def _solution(self, rows: Rows, trend: Tensor, theta: Tensor, inducing: Tensor | None, whole: bool) -> Solution:
        given = self.kernel, rows, trend, theta[:-1].exp(), theta[-1].exp()
        return exact(*given, whole) if inducing is None else variational(*given, inducing)

    def _inducing(self, pool: Tensor, count: int | None, theta: Tensor) -> Tensor | None:
        return None if count is None else pool[spread_out(pool / theta[:-1].exp(), count)]

    @torch.enable_grad()
    def _descended(self, rows: Rows, start: Tensor, ratios: Range, inducing: Tensor | None) -> tuple[float, Tensor]:
        trend, dim = self.trend(rows.z), len(start) - 1

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            theta = start.new_tensor(values).requires_grad_()
            prior = ((theta[:-1] - math.log(2 * dim**0.5)) / _PRIOR_SPREAD).square().sum() / 2
            total = self._solution(rows, trend, theta, inducing, False).loss + prior
            slope = torch.autograd.grad(total, theta)[0].nan_to_num(0)
            return float(total.detach().nan_to_num(1e30)) / size, slope.cpu().numpy() / size

        size = math.sqrt(len(rows.y))  # so that the first step is of a sensible length
        bounds = [_LENGTHS] * dim + [ratios]
        options = {"maxfun": 40 + 3 * dim, "ftol": 1e-5, "gtol": 0.05 / size, "maxls": 6}
        found = optimize.minimize(
            loss, start.cpu().numpy(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return found.fun * size, start.new_tensor(found.x)

    def search(self, rows: Rows, is_noisy: bool, starts: int, inducing: int | None, generator: torch.Generator) -> None:
        """Maximise the likelihood, from the present hyperparameters if there are any and from ``starts`` others."""
        order, dim = streams.permutation(len(rows.y), generator), rows.z.shape[1]
        # The amplitude stays as large as the noise could hide, so that the trend is never taken for certain.
        ratios = (math.log(1e-11), math.log(max(100, (len(rows.y) + rows.repeats) / 4))) if is_noisy else _NO_NOISE
        guesses = streams.normal((starts, dim + 1), generator) * rows.z.new_tensor([0.7] * dim + [2.0])
        guesses[:1] = 0
        guesses += rows.z.new_tensor([math.log(1.5 * dim**0.5)] * dim + [-3.0])
        trials, few = [*self.theta.view(-1, dim + 1), *guesses], rows.part(order[: max(_FIRST_ROWS, 20 * dim)])
        if starts or len(few.y) == len(rows.y):
            self.theta = min((self._descended(few, t, ratios, None) for t in trials), key=lambda found: found[0])[1]
        if len(few.y) < len(rows.y):
            many = rows.part(order[: _MOST_ROWS if inducing else _MOST_ROWS // 3])
            self.theta = self._descended(many, self.theta, ratios, self._inducing(many.z, inducing, self.theta))[1]

    @torch.no_grad()
    def condition(self, rows: Rows, inducing: int | None = None, beyond: Tensor | None = None) -> float:
        """Condition on the rows, and return minus their log-likelihood. Inducing points may also lie at ``beyond``."""
        pool = rows.z[:: len(rows.z) // 50_000 + 1]
        centres = self._inducing(pool if beyond is None else torch.cat([pool, beyond]), inducing, self.theta)
        found = self._solution(rows, self.trend(rows.z), self.theta, centres, True)
        self.centres = (rows.z if centres is None else centres) / self.lengths
        # Laid out as in a saved file, so that a loaded model rounds alike.
        _, self.amplitude, self.weights.data, self.explained, self.doubt = (part.contiguous() for part in found)
        return float(found.loss)

    def _blocks(self, z: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        size = max(_CELLS * (1 if z.is_cpu else 64 * chunks.scale(z.device)) // len(self.centres), 256)
        for part in z.split(16 * size):
            for points, trend in zip((part / self.lengths).split(size), self.trend(part).split(size), strict=True):
                yield correlation(self.kernel, points, self.centres), trend

    def _times(self, near: Tensor, trend: Tensor, matrix: Tensor) -> Tensor:
        return near @ matrix[: len(self.centres)] + trend @ matrix[len(self.centres) :]

    def forward(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        """The mean; or the functions of other weights, one for each column."""
        return torch.cat(
            [self._times(*block, self.weights if weights is None else weights) for block in self._blocks(z)]
        )

    def moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the variance without the noise."""
        means, shares = [], []
        for near, trend in self._blocks(z):
            means.append(self._times(near, trend, self.weights))
            left = 1 - torch.linalg.vector_norm(near @ self.explained.T, dim=1).square()
            shares.append(left + self._times(near, trend, self.doubt.T).square().sum(1))
        # What the nugget leaves at a run is no doubt that another run there could remove.
        return torch.cat(means), self.amplitude * (torch.cat(shares) - 2 * NUGGET).clamp(min=1e-17)

    def covariance(self, z: Tensor) -> Tensor:
        near, trend = map(torch.cat, zip(*self._blocks(z), strict=True))
        known, added, points = near @ self.explained.T, self._times(near, trend, self.doubt.T), z / self.lengths
        return self.amplitude * (correlation(self.kernel, points, points) - known @ known.T + added @ added.T)

    def drawn_weights(self, n: int, generator: torch.Generator) -> Tensor:
        """For a variational solution: draws of the whole function, as far as the inducing points span it."""
        noise = streams.normal((len(self.doubt), n), generator)
        return self.weights.detach()[:, None] + self.amplitude.sqrt() * (self.doubt.T @ noise)
