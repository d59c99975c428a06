"""The default search over frames, families and terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel import progress
from torchrel.chaos.polynomials import highest_degrees, recurrence, univariate
from torchrel.emulators.polynomial import stepwise
from torchrel.emulators.polynomial.family import Family
from torchrel.emulators.polynomial.likelihood import Fit, Sample
from torchrel.emulators.polynomial.pilot import pilot
from torchrel.emulators.polynomial.screening import Proposal
from torchrel.emulators.polynomial.stepwise import Limits

FIRST_ROWS = 5000  # of a large table, the rows on which every candidate is tried
_RIVAL_GAP = 6.0  # how far, in log-likelihood, a rival may trail the best


@dataclass(frozen=True)
class View:
    """The runs as one frame shows them."""

    proposal: Proposal
    recurrence: Tensor
    limits: Limits
    z: Tensor
    y: Tensor
    log_slope: Tensor

    @classmethod
    def of(
        cls,
        proposal: Proposal,
        x: Tensor,
        y: Tensor,
        blur: Tensor,
        degree: int,
        q_norms: tuple[float, ...],
        of_law: bool = False,
    ) -> "View":
        """Polynomials are orthonormal on the rows, which suits any table, or with ``of_law`` on the marginals."""
        frame = proposal.frame
        z = frame(x)
        if of_law:
            parts = []
            for j, name in enumerate(frame.inputs):
                nodes, weights = (part.to(x.device) for part in frame.inputs[name].rule())
                parts.append(
                    recurrence(frame(nodes[:, None].expand(-1, x.shape[1]))[None, :, j], weights, degree)
                )
            coefficients = torch.cat(parts)
        else:
            rows = z[: 10 * FIRST_ROWS].T.contiguous()
            coefficients = recurrence(rows, torch.full_like(rows[0], 1 / rows.shape[1]), degree)
        limits = Limits(tuple(highest_degrees(coefficients)), degree, q_norms)
        return cls(proposal, coefficients, limits, z, frame.warp(y) + blur, frame.warp.log_slope(y))

    def table(self, rows: int | None = None, degree: int | None = None) -> Tensor:
        return univariate(self.z[:rows], self.recurrence[:, :degree])


@dataclass(frozen=True)
class Candidate:
    """A fit of one family to the first ``rows`` runs of one view."""

    view: View
    family: Family
    deviation: float
    rows: int
    fit: Fit
    cost: float = 0.0

    @property
    def limits(self) -> Limits:
        """Room for a few more degrees only, which keeps the table of a large sample small."""
        degree = 4 + max(max(index) for _, index in self.fit.terms)
        return replace(self.view.limits, caps=tuple(min(cap, degree) for cap in self.view.limits.caps))

    def sample(self) -> Sample:
        return Sample(
            self.family,
            self.view.table(self.rows, max(self.limits.caps)),
            self.view.y[: self.rows],
            self.deviation,
        )

    @property
    def score(self) -> float:
        jacobian = float(self.view.log_slope[: self.rows].sum())
        return stepwise.score(self.fit, self.rows) + jacobian - self.view.proposal.cost - self.cost


def _first_fit(view: View, family: Family, cost: float) -> Candidate:
    table, y = view.table(FIRST_ROWS), view.y[:FIRST_ROWS]
    first = pilot(table, y, view.limits, spread_degree=1)
    sample = Sample(family, table, y, float(first.deviation.median()))
    return Candidate(
        view,
        family,
        sample.deviation,
        len(y),
        stepwise.select(sample, family.start(first), view.limits),
        cost,
    )


def _leaders(candidates: Sequence[Candidate], gap: float) -> list[Candidate]:
    ranked = sorted((c for c in candidates if math.isfinite(c.score)), key=lambda c: -c.score)
    return [candidate for candidate in ranked if candidate.score >= ranked[0].score - gap]


def search(views: Sequence[View], families: Sequence[Family]) -> list[Candidate]:
    """The best candidate and its close rivals, best first. The rows must be in random order.

    The first family is tried in every view, and the others in the view that suits it best.
    """
    found = [_first_fit(view, families[0], 0.0) for view in progress.track(views, "Choosing terms")]
    n, rows = len(views[0].y), found[0].rows
    found += [
        _first_fit(best.view, family, math.log(n) / 2)
        for best in _leaders(found, 0)[:1]
        for family in families[1:]
    ]
    while rows < n:
        # A candidate that trails only by the price of its terms can catch up as the rows grow.
        kept = _leaders(found, 2 * _RIVAL_GAP)[:2]
        rows = n if n < 20 * rows else 10 * rows
        found = []
        for candidate in progress.track(kept, f"Refining on {rows:,} rows"):
            wider = replace(candidate, rows=rows)
            found.append(
                replace(wider, fit=stepwise.select(wider.sample(), candidate.fit.coefficients, wider.limits))
            )
    return _leaders(found, _RIVAL_GAP)
