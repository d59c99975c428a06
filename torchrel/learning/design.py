"""The experimental design: every run of a study, with how it came to be made."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.arguments import as_tensor
from torchrel.emulators import runs
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
from torchrel.problem import Question
from torchrel.result import Runs
from torchrel.simulators.journal import Purpose
from torchrel.simulators.table import Table

Density = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Batch:
    """Points to run.

    Attributes:
        x: Shape (n, d).
        weights: f / q at each: the inputs' density over the sampling density. NaN for a point that was not drawn.
        purposes: Why each was chosen; ``None`` for a run that nobody asked for.
        density: q / f at any points, for the density q that the design or the acquisition function drew from.
    """

    x: Tensor
    weights: Tensor
    purposes: tuple[Purpose | None, ...]
    density: Density | None = None

    @classmethod
    def of(
        cls,
        x: Tensor,
        purpose: Purpose | None = "acquisition",
        weights: Tensor | None = None,
        density: Density | None = None,
    ) -> "Batch":
        return cls(x, torch.full_like(x[:, 0], math.nan) if weights is None else weights, (purpose,) * len(x), density)

    def __len__(self) -> int:
        return len(self.x)

    def __add__(self, other: "Batch") -> "Batch":
        x, weights = torch.cat([self.x, other.x]), torch.cat([self.weights, other.weights])
        return Batch(x, weights, self.purposes + other.purposes, self.density or other.density)

    def first(self, n: int) -> "Batch":
        return Batch(self.x[:n], self.weights[:n], self.purposes[:n], self.density)

    def moved_to(self, x: Tensor) -> "Batch":
        """With other points in place of these. One that has moved no longer follows the sampling density."""
        return replace(self, x=x, weights=self.weights.where((x == self.x).all(1), math.nan))


class ExperimentalDesign:
    """The runs so far, in the order in which they were told.

    Attributes:
        x, u: The inputs (n, d), and the same in standard normal space.
        y: The outputs (n, k), with NaN for a run that gave no number.
        weights: As for a :class:`Batch`.
        batches: The number of the batch that each run came in.
    """

    def __init__(self, question: Question, device: torch.device) -> None:
        self.question, self.inputs = question, question.inputs
        self.x = torch.empty(0, len(self.inputs), dtype=torch.float64, device=device)
        self.u, self.y = self.x[:, : self.inputs.dim], self.x[:, :1]
        self.weights, self.batches = self.x[:, 0], self.x[:, 0].long()
        self._densities: list[tuple[int, Density]] = []  # with the number of draws from each
        self._is_in_mixture = self.x[:, 0].bool()

    def __len__(self) -> int:
        return len(self.x)

    def add(self, batch: Batch, y: Tensor) -> None:
        number = self.batches[-1] + 1 if len(self) else 0
        self.y = torch.cat([self.y, y]) if len(self) else y
        self.x, self.u = torch.cat([self.x, batch.x]), torch.cat([self.u, self.inputs._places(batch.x)])
        self.weights = torch.cat([self.weights, batch.weights])
        self.batches = torch.cat([self.batches, self.batches.new_zeros(len(batch)) + number])
        is_drawn = [why in ("design", "acquisition") and bool(batch.density) for why in batch.purposes]
        has_weight = batch.weights.new_tensor(is_drawn).bool() & ~batch.weights.isnan()
        self._is_in_mixture = torch.cat([self._is_in_mixture, has_weight])
        if batch.density:
            self._densities.append((sum(is_drawn), batch.density))

    @torch.no_grad()
    def mixture_weights(self) -> Tensor | None:
        """For the valid runs, weights w such that Σ w g(x) estimates E[g(X)]; or ``None`` if their density is unknown.

        All the drawn runs count as one sample from the mixture of the densities (Veach's balance heuristic), so a poor
        early density does no harm. The others get no weight.
        """
        if self._is_in_mixture.sum() < len(self) / 2:
            return None
        mixture = torch.stack([count * density(self.x) for count, density in self._densities]).sum(0)
        return mixture.reciprocal().where(self._is_in_mixture & (mixture > 0), 0)[self.is_valid]

    def add_table(self, table: Table) -> None:
        """Runs that were made before, with one response or one for each threshold."""
        y = as_tensor(table.y, "the design's responses", self.x.device)
        y = y[:, None] if y.ndim == 1 else y
        x, _ = runs.paired(self.inputs, table.x, y[:, 0], self.x.device)
        runs.require_complete(self.inputs, x, y)
        if len(self.question.criteria) not in (1, y.shape[1]):
            raise InputError(f"the design has {y.shape[1]} responses a run; give one for each threshold")
        self.add(Batch.of(x, None), y)

    @property
    def n_initial(self) -> int:
        return int((self.batches == 0).sum())

    @property
    def is_valid(self) -> Tensor:
        """Which runs gave a number."""
        return ~self.y.isnan().any(1)

    def valid(self, output: int = 0) -> tuple[Tensor, Tensor]:
        """The inputs and one output of those runs, which are all that a model is fitted to."""
        rows = self.is_valid.nonzero()[:, 0]
        return self.x[rows], self.y[rows, output]

    def has_both_outcomes(self, outputs: Sequence[int]) -> bool:
        """Whether the system of these outputs has failed in one run and held in another."""
        fails = self.question.margin(self.question.margins(self.y[self.is_valid])[:, outputs]) <= 0
        return bool(fails.any() and not fails.all())

    def is_known(self, u: Tensor) -> Tensor:
        """Whether the run nearest to each point gave a number. Elsewhere there is nothing to learn."""
        if (is_valid := self.is_valid).all():
            return torch.ones_like(u[:, 0], dtype=torch.bool)
        return is_valid[torch.cat([torch.cdist(part, self.u).argmin(1) for part in u.split(4096)])]

    def about(self, output: int) -> "ExperimentalDesign":
        """A view of the same runs with one of their outputs, which is NaN where any is."""
        view = copy.copy(self)
        view.question, view.y = self.question.about(output), self.y[:, [output]].where(self.is_valid[:, None], math.nan)
        return view

    def under(self, inputs: Inputs) -> "ExperimentalDesign":
        """A view of the same runs with some inputs made constant."""
        view = copy.copy(self)
        view.question, view.inputs = replace(self.question, inputs=inputs), inputs
        view.u = self.u[:, [self.inputs._random.index(column) for column in inputs._random]]
        return view

    def as_runs(self, question: Question | None = None) -> Runs:
        """With the margins to the thresholds of ``question``, if that is given."""
        margins = (question or self.question).margins(self.y)
        return Runs(self.inputs.to_normal(self.x), self.x, self.y, margins, self.batches, self.weights)
