"""Stochastic spectral embedding-based reliability (Wagner et al., 2021)."""

import math
import statistics
from dataclasses import dataclass, field, replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchrel import streams
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked, resolve_device
from torchrel.emulators.polynomial.emulator import Degree
from torchrel.errors import InputError
from torchrel.estimators.expectation import Integral
from torchrel.problem import Failure, Problem
from torchrel.result import Result
from torchrel.studies.invalid import accounted
from torchrel.studies.surrogate import picking
from torchrel.studies.surrogate.domains import Domain
from torchrel.studies.surrogate.ledger import Ledger, opened
from torchrel.studies.surrogate.verdict import COPIES, SurrogateDetails, beta_gap, ending, step, verdict
from torchrel.surrogates.embedding import Embedding, Piece

_STEADY = 1e-3  # the squared CoV of three estimates in a row, below which the largest domain is refined instead
_NEGLIGIBLE, _LEAST = 1e-3, 1e-13  # the share of Pf, and the probability, at which a subset simulation gives up


@dataclass(frozen=True)
class Box:
    """A terminal domain: its corners in standard normal space, its probability, and its part of Pf."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    mass: float
    pf: float


@dataclass(frozen=True)
class SserDetails(SurrogateDetails):
    """``pf_lower`` and ``pf_upper`` are quantiles of the bootstrap."""

    domains: tuple[Box, ...]


@dataclass
class _Partition:
    ledger: Ledger
    model: Embedding
    failure: Failure
    size: int
    degree: int
    replications: int
    confidence: float
    domains: list[Domain] = field(default_factory=list)

    def add(self, domain: Domain, pf: float) -> None:
        ledger = self.ledger
        rows = domain.piece.holds(ledger.u) & ~ledger.is_lost
        domain.expand(ledger.x[rows], ledger.y[rows, 0], self.degree, self.replications, ledger.generator)
        domain.simulate(max(_NEGLIGIBLE * pf, _LEAST), ledger.generator)
        self.model.pieces.append(domain.piece)
        self.domains.append(domain)

    def refine(self, domain: Domain) -> None:
        ledger, halves = self.ledger, domain.split()
        present = [int(half.piece.holds(ledger.u).sum()) for half in halves]
        u = [domain.enrichment(h.piece, self.size, k, ledger.generator) for h, k in zip(halves, present, strict=True)]
        ledger.run(ledger.inputs.from_normal(torch.cat(u)))
        self.domains.remove(domain)
        elsewhere = sum(float(other.shares[0]) for other in self.domains)
        for half in sorted(halves, key=lambda half: half.piece.mass):
            self.add(half, elsewhere)
            elsewhere += float(half.shares[0])

    def bounds(self) -> tuple[float, float, float]:
        totals = torch.stack([domain.shares for domain in self.domains]).sum(0).clamp(max=1)
        tail = (1 - self.confidence) / 2
        pf, (lower, upper) = float(totals[0]), totals[1:].quantile(totals.new_tensor([tail, 1 - tail])).tolist()
        return pf, min(lower, pf), max(upper, pf)

    def margins(self, u: Tensor) -> Tensor:
        found = u.new_zeros(len(u), self.replications + 1)
        for domain in self.domains:
            rows = domain.piece.holds(u)
            if rows.any():
                found[rows] = domain.margins(u[rows])
        return found

    @property
    def has_both(self) -> bool:
        return bool((self.ledger.margins <= 0).any() and (self.ledger.margins > 0).any())

    def checked(self, pf: float) -> list[Domain]:
        """Make check runs, and return the domains in which one was a surprise.

        They go into the failure region, to where it ends at the edge of a box, and to the widest gaps.
        """
        ledger, generator = self.ledger, self.ledger.generator
        n = max(picking.probes_needed(len(ledger.u) // 4, ledger.inputs.dim), self.size)
        u = picking.probes(lambda u: self.margins(u)[:, 0], pf, ledger.u, n, generator)
        inside = picking.witnesses(*self._sample(), pf, self.size // 2, generator)
        counts = {domain: int(500 * domain.shares[0] / (pf or 1)) for domain in self.domains}
        edges = torch.cat([u[:0], *(domain.beyond(k, generator) for domain, k in counts.items() if k)])
        edges = edges[self.margins(edges).amin(1) > 0] if len(edges) else edges
        edges = edges[: len(edges) * (len(edges) >= 10)]
        edges = edges[streams.permutation(len(edges), generator)[: self.size // 2]]
        rows = ledger.run(ledger.inputs.from_normal(torch.cat([inside, edges, u])))
        predicted, seen = self.margins(ledger.u[rows]), ledger.margins[rows, 0] / self.model._unit
        # Far from its runs a polynomial often errs harmlessly, so only an error that nears the threshold counts.
        sure = (predicted * predicted[:, :1].sign()).amin(1)
        odd = ledger.u[rows][(sure > 0) & (seen * predicted[:, 0].sign() < 0.3 * sure - 1e-9)]
        return [domain for domain in self.domains if domain.piece.holds(odd).any()]

    def _most_in_need(self, history: list[dict[str, float]]) -> Domain:
        """The domain that adds most variance to Pf; or every other time, while Pf is steady, the largest."""
        last = [entry["pf"] for entry in history[-3:]]
        is_steady = len(last) == 3 and statistics.variance(last) <= _STEADY * last[-1] ** 2
        variances = {domain: float(domain.shares[1:].var()) for domain in self.domains}
        if (is_steady and len(history) % 2) or not any(variances.values()):
            return max(self.domains, key=lambda domain: domain.piece.mass)
        return max(variances, key=variances.__getitem__)

    def grow(self, tolerance: float) -> tuple[bool, list[dict[str, float]]]:
        history, streak, suspects = [], 0, list[Domain]()
        while True:
            pf, lower, upper = self.bounds()
            history.append(step(len(self.ledger.u), pf, lower, upper, self.confidence))
            streak = streak + 1 if beta_gap(pf, lower, upper) < tolerance or min(upper, 1 - lower) <= 0 else 0
            if streak >= 3 and not suspects and self.ledger.left >= self.size and not (suspects := self.checked(pf)):
                return True, history
            if self.ledger.left < 2 * self.size:
                return False, history
            streak = min(streak, 1) if suspects else streak
            self.refine(suspects.pop() if suspects else self._most_in_need(history))

    def polished(self) -> float:
        """Repeat the simulations that matter, with more samples. Returns the sampling error of Pf."""
        upper, variance = self.bounds()[2], 0.0
        for domain in self.domains:
            if domain.shares[0] > 0.02 * upper:
                effort = max(round(24 * float(domain.shares[0]) / upper / len(domain.line) ** 0.5), 1)
                least = max(_NEGLIGIBLE * upper, _LEAST)
                copies = torch.stack([domain.simulate(least, self.ledger.generator, effort) for _ in range(COPIES)])
                domain.shares, variance = copies.mean(0), variance + float(copies[:, 0].var()) / COPIES
            else:  # its one simulation has about this error
                variance += (0.25 * float(domain.shares[0])) ** 2
        return math.sqrt(variance)

    def _sample(self) -> tuple[Tensor, Tensor, Tensor]:
        """The domains' points, weights and margins."""
        parts = ((domain.u, domain.weights, domain.margins(domain.u, 1)[:, 0]) for domain in self.domains)
        u, weights, margins = map(torch.cat, zip(*parts, strict=True))
        return u, weights, margins

    def near_failure(self, _: int) -> Integral:
        u, weights, margins = self._sample()
        return Integral(self.ledger.inputs.from_normal(u), weights, (margins <= 0).double(), 0.0)


def _widened(history: list[dict[str, float]], pf: float, lower: float, upper: float) -> tuple[float, float]:
    """A study stops when its bootstrap happens to be narrow. So take the widest of the last three, and half more."""
    steps = [entry for entry in (*history[-3:], {"pf": pf, "lower": lower, "upper": upper}) if entry["pf"]]
    if not pf:
        return lower, upper
    down, up = (
        extreme(entry[end] / entry["pf"] for entry in steps) for extreme, end in ((min, "lower"), (max, "upper"))
    )
    return pf * down**1.5, min(pf * up**1.5, 1.0)


@checked
@torch.no_grad()
def sser(
    problem: Problem,
    *,
    budget: Count = 2000,
    batch_size: Annotated[int, Field(ge=4)] | None = None,
    max_degree: Degree = 2,
    replications: Annotated[int, Field(ge=20)] = 200,
    tolerance: Positive = 0.03,
    confidence: Probability = 0.95,
    seed: Natural | None = None,
    device: Device = None,
) -> Result:
    """Split the inputs into boxes with a small expansion each, refining where the sign is in doubt.

    It suits deterministic responses with kinks or steps, and costs several times the runs of :func:`akmcs`.

    Args:
        budget: The most simulator runs to make.
        batch_size: New runs for each half of a split. The default is 2d + 4, and at least 10.
        max_degree: Of each expansion.
        replications: Of the bootstrap.
        tolerance: Stop when the bootstrap's interval for β has been within this share of β three times in a row.

    >>> import torchrel as tr
    >>> inputs = tr.Inputs({"R": tr.Normal(mean=5, std=0.8), "S": tr.Normal(mean=2, std=0.6)})
    >>> round(tr.sser(tr.Problem(inputs, tr.Formula("R - S", inputs), below=0), seed=0).beta, 1)
    3.0
    """
    inputs, failure, generator = problem.inputs, problem.failure, streams.generator(seed, resolve_device(device))
    size, model = batch_size or max(10, 2 * inputs.dim + 4), Embedding(inputs).to(generator.device)
    if budget <= 2 * size:
        raise InputError(f"the first design alone needs {2 * size} runs; raise the budget, or lower batch_size")
    with opened(problem, budget, 1, generator) as ledger:
        ledger.run(inputs.sample(2 * size, design="lhs", seed=generator))
        ledger.require_deterministic()
        model._require_enough(int((good := ~ledger.is_lost).sum()))
        model.frame, root = model._framed(ledger.x, ledger.y[good, 0]), Piece()
        root.lower, root.upper = (ledger.u.new_full((inputs.dim,), end) for end in (-math.inf, math.inf))
        tree = _Partition(ledger, model, failure, size, max_degree, replications, confidence)
        tree.add(Domain(model, failure, (root,)), 0.0)
        is_settled, history = tree.grow(tolerance)
        error, (pf, lower, upper), n = tree.polished(), tree.bounds(), len(ledger.x)
        model.x, model.y = ledger.x[~ledger.is_lost], ledger.y[~ledger.is_lost, 0]
        boxes = tuple(
            Box(tuple(d.piece.lower.tolist()), tuple(d.piece.upper.tolist()), d.piece.mass, float(d.shares[0]))
            for d in tree.domains
        )
        details = SserDetails(model, model.choices, lower, upper, error / pf if pf else 0.0, 2 * size, boxes)
        faults = ending(is_settled, tree.has_both, pf, n)
        result = verdict("sser", pf, _widened(history, pf, lower, upper), details, confidence, history, n, faults, [])
        result = accounted(result, inputs, tree.near_failure, ledger.x, ledger.is_lost, ledger.runner, generator)
    return replace(result, runs=ledger.runs, question=problem.question)
