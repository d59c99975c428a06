"""Kriging and PC-Kriging."""

import math
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from torchrel.arguments import Count, checked
from torchrel.chaos.terms import Terms
from torchrel.emulators.frame import Frame
from torchrel.emulators.polynomial.emulator import Degree
from torchrel.emulators.polynomial.screening import Coordinates, coordinate_sets
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.processes.kernels import Kernel
from torchrel.processes.process import Process
from torchrel.processes.solving import Rows, grouped
from torchrel.surrogates.base import Surrogate

Inducing = Annotated[int, Field(ge=2, le=5000)] | None
_DEGREES = {"simple": -1, "ordinary": 0, "linear": 1, "quadratic": 2}
_EXACT_ROWS, _MOST_EXACT_ROWS = 500, 10_000


class Kriging(Surrogate):
    """A Gaussian process with a length scale for each input, fitted by restricted likelihood.

    Args:
        trend: ``simple`` has the mean zero and ``ordinary`` a constant one; ``linear`` and ``quadratic`` are universal.
        noise: Whether to learn a noise level. If not, it interpolates, unless runs at one point differ.
        starts: Searches for the likelihood's maximum.
        inducing: Use a sparse variational model with this many points. With noise, that is the default above 500 rows.
        coordinates: Those in which the inputs enter. ``auto`` takes the likeliest.

    >>> import torchrel as tr
    >>> inputs = tr.Inputs({"x": tr.Uniform(lower=0, upper=3)})
    >>> x = inputs.sample(12, design="lhs", seed=0)
    >>> round(tr.Kriging(inputs).fit(x, x.sin())([1.0]).item(), 2)
    0.84
    """

    @checked
    def __init__(
        self,
        inputs: Inputs,
        *,
        trend: Literal["simple", "ordinary", "linear", "quadratic"] = "ordinary",
        kernel: Kernel = "matern52",
        noise: bool = False,
        starts: Count = 3,
        inducing: Inducing = None,
        coordinates: Coordinates = "auto",
    ) -> None:
        options = {"kernel": kernel, "noise": noise, "starts": starts, "inducing": inducing}
        super().__init__(inputs, trend=trend, coordinates=coordinates, **options)
        self.process = Process(kernel)

    @property
    def _fewest(self) -> int:
        degree = _DEGREES[self.options.get("trend", "ordinary")]
        return math.comb(self.inputs.dim + max(degree, 0), self.inputs.dim) + 2

    def _trend(self, rows: Rows) -> Terms:
        return Terms.complete(self._law_sample(), _DEGREES[self.options["trend"]])

    def _tune(self, x: Tensor, y: Tensor, starts: int | None, generator: torch.Generator) -> float:
        """Fit in the present frame, and return the loss. ``starts=None`` keeps the terms and hyperparameters."""
        rows, _ = grouped(self.frame(x), self._standardised(y))
        is_noisy = self.options["noise"] or bool(self.options["inducing"]) or rows.scatter > 1e-16 * len(y)
        inducing = self.options["inducing"]
        if not inducing and is_noisy and len(rows.y) > (most := max(_EXACT_ROWS, 100 * self.inputs.dim)):
            inducing = most // 4
        if not inducing and len(rows.y) > _MOST_EXACT_ROWS:
            raise InputError(f"exact Kriging takes at most {_MOST_EXACT_ROWS:,} points; set inducing, such as to 500")
        rows = rows if is_noisy else Rows(rows.z, rows.y, rows.scales)
        if starts is not None:
            self.process.trend = self._trend(rows)
            self.process.search(rows, is_noisy, starts, inducing, generator)
        return self.process.condition(rows, inducing)

    def _learn(self, x: Tensor, y: Tensor, generator: torch.Generator) -> None:
        fits: list[tuple[float, Frame, Process]] = []
        for kinds in coordinate_sets(self.inputs, x, self.options["coordinates"]):
            self.frame = self._framed(x, y, kinds, self.options.get("trend") != "simple")
            self.process = Process(self.options["kernel"]).to(x.device)
            fits.append((self._tune(x, y, self.options["starts"], generator), self.frame, self.process))
        _, self.frame, self.process = min(fits, key=lambda fit: fit[0])

    @torch.no_grad()
    def _extend(self, x: Tensor, y: Tensor, searched: int, generator: torch.Generator) -> int:
        """Fit to more runs with no more work than their growth calls for.

        Args:
            searched: The number of runs at the last search from scratch, which is also what is returned.
        """

        def has_passed(ratio: float) -> bool:
            return int(math.log(len(y) / searched, ratio)) > int(math.log(len(self.y) / searched, ratio))

        if not searched or has_passed(1.4):
            return len(self.fit(x, y, seed=generator).y)
        self._tune(x, y, 0 if has_passed(1.07) else None, generator)
        self.x, self.y = x, y
        return searched

    def _mean(self, x: Tensor) -> Tensor:
        return self.process(self.frame(x))

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.process.moments(self.frame(x))

    def _covariance(self, x: Tensor) -> Tensor:
        return self.process.covariance(self.frame(x))

    @property
    def noise_std(self) -> float:
        """The standard deviation of a run about the predicted response."""
        self._require_fitted()
        return float(self._unit * self.process.noise.sqrt()) if self.process.theta[-1] > -50 else 0.0

    @property
    def choices(self) -> dict[str, Any]:
        """The length scales are in the units of the coordinates."""
        self._require_fitted()
        lengths = dict(zip(self.inputs, (self.process.lengths * self.frame.width).tolist(), strict=True))
        return super().choices | self.process.trend.choices | {"lengths": lengths, "noise_std": self.noise_std}


class PCKriging(Kriging):
    """Kriging whose trend is a sparse polynomial chaos expansion, chosen by hybrid LARS (Schöbi, Sudret and Wiart).

    Args:
        max_degree: Of the trend. The other arguments are those of :class:`Kriging`.
    """

    @checked
    def __init__(
        self,
        inputs: Inputs,
        *,
        max_degree: Degree = 3,
        kernel: Kernel = "matern52",
        noise: bool = False,
        starts: Count = 3,
        inducing: Inducing = None,
        coordinates: Coordinates = "physical",
    ) -> None:
        super().__init__(inputs, kernel=kernel, noise=noise, starts=starts, inducing=inducing, coordinates=coordinates)
        self.options["max_degree"] = max_degree
        del self.options["trend"]

    def _trend(self, rows: Rows) -> Terms:
        return Terms.sparse(self._law_sample(), rows.z, rows.y, self.options["max_degree"])[0]
