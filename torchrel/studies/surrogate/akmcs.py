"""AK-MCS: Kriging that picks its own runs near the limit state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from torchrel import streams
from torchrel.arguments import Count, Device, Natural, Positive, Probability, checked
from torchrel.errors import InputError
from torchrel.estimators.expectation import Integral
from torchrel.inputs.designs import Design, normal_design
from torchrel.problem import Problem
from torchrel.result import Result, answering
from torchrel.simulators.table import Table
from torchrel.studies.active.exploration import restrained
from torchrel.studies.emulate import placed
from torchrel.studies.invalid import accounted
from torchrel.studies.surrogate import picking
from torchrel.studies.surrogate.ledger import Ledger, opened
from torchrel.studies.surrogate.survey import Belief, Candidates, Score, Survey, survey
from torchrel.studies.surrogate.verdict import COPIES, SurrogateDetails, beta_gap, ending, reach, step, verdict
from torchrel.surrogates.kriging import Kriging

Stop = Literal["pf", "beta", "u"]
_TOLERANCES = {"pf": 0.1, "beta": 0.05, "u": 2.0, None: 0.025}
_WIDTH = 2.0  # of the first design, in standard normal space
_RECENT = 12  # runs whose prediction errors scale the surrogate's deviation
_FEW_CANDIDATES = 25  # failures in a plain population, below which it gives way to weighted candidates


@dataclass
class _Learning:
    """The state of a study. A *target* is the outputs whose joint failure is being learned."""

    problem: Problem
    ledger: Ledger
    models: list[Kriging]
    score: Score
    stop: Stop | None
    tolerance: float
    batch_size: int | None
    plain: Candidates | None
    confidence: float
    searched: dict[int, int] = field(default_factory=dict)
    errors: dict[int, list[float]] = field(default_factory=dict)

    def belief(self, target: Sequence[int]) -> Belief:
        good, criteria = ~self.ledger.is_lost, self.problem.criteria
        x, y = self.ledger.x[good], self.ledger.y[good]
        for j in target:
            if len(self.models[j].y) != len(y) or j not in self.searched:
                self.searched[j] = self.models[j]._extend(x, y[:, j], self.searched.get(j, 0), self.ledger.generator)
        recent = [self.errors.get(j, [1.0])[-_RECENT:] for j in target]
        inflation = [max(1.0, math.hypot(*errors) / math.sqrt(len(errors))) for errors in recent]
        failures = [criteria[j % len(criteria)] for j in target]
        return Belief([self.models[j] for j in target], failures, inflation, self.problem.system)

    def has_both(self, target: Sequence[int]) -> bool:
        fails = self.ledger.margins[~self.ledger.is_lost][:, target] <= 0
        fails = fails.any(1) if self.problem.system == "series" else fails.all(1)
        return bool(fails.any() and not fails.all())

    def _is_met(self, found: Survey, stop: Stop | None, tolerance: float) -> bool:
        if min(found.upper, 1 - found.lower) < 1e-15:
            return True  # nothing is in doubt, so only the check runs can tell more
        if stop == "u":
            return found.least_u >= tolerance
        if stop == "beta":
            return beta_gap(found.pf, found.lower, found.upper) <= tolerance
        width = found.upper - found.lower if stop else (found.ends[1] - found.ends[0]) / 2 / reach(self.confidence)
        return width <= tolerance * min(found.pf, 1 - found.pf)

    def _survey(self, belief: Belief, candidates: Candidates) -> Survey:
        return survey(belief, candidates, reach(self.confidence), self.score, self.ledger.is_known)

    def _plain_survey(self, belief: Belief) -> Survey | None:
        if self.plain is None:
            return None
        found = self._survey(belief, self.plain)
        return found if min(found.pf, 1 - found.pf) * self.plain.plain >= _FEW_CANDIDATES else None

    def final_survey(self, belief: Belief) -> Survey:
        generator = self.ledger.generator
        return self._plain_survey(belief) or self._survey(belief, Candidates.weighted(belief, 2**13, COPIES, generator))

    def _run(self, target: Sequence[int], belief: Belief, u: Tensor) -> bool:
        """Make the runs, note how well they were foreseen, and say whether any was a surprise."""
        ledger = self.ledger
        rows = ledger.run(restrained(ledger.inputs, ledger.inputs.from_normal(u), ledger.x))
        means, deviations = belief.each(ledger.u[rows])
        margins = torch.stack([ledger.margins[rows, j] / self.models[j]._unit for j in target])
        for j, factor, errors in zip(target, belief.inflation, (margins - means) / deviations, strict=True):
            self.errors.setdefault(j, [1.0]).extend((factor * errors[~errors.isnan()]).abs().clamp(max=5).tolist())
        return bool(picking.is_surprise(means, deviations, margins).any())

    def _checks(self, belief: Belief, pf: float, n: int, is_first: bool) -> Tensor:
        made, generator = self.ledger.u, self.ledger.generator
        first = made[:0]
        if is_first:
            ((u, weights, _),) = Candidates.weighted(belief, 2**10, 1, generator).chunks()
            first = picking.witnesses(u, weights * self.ledger.is_known(u), belief.mean(u), pf, 1, generator)
        return torch.cat([first, picking.probes(belief.mean, pf, torch.cat([made, first]), n - len(first), generator)])

    def learn(self, target: Sequence[int]) -> tuple[bool, list[dict[str, float]]]:
        """Add runs until the rule holds and enough check runs have brought no surprise, or the budget ends."""
        ledger, history, checks, drawn_at, drawn_for = self.ledger, [], 0, 0, 0.0
        while True:
            belief, n = self.belief(target), len(ledger.x)
            if (found := self._plain_survey(belief)) is None:
                if n > 1.2 * drawn_at:
                    candidates, drawn_at, drawn_for = Candidates.weighted(belief, 2**12, 1, ledger.generator), n, 0.0
                found = self._survey(belief, candidates)
                drawn_for = drawn_for or found.upper
                drawn_at *= drawn_for / 3 <= found.upper <= 3 * drawn_for
            history.append(step(n, found.pf, found.lower, found.upper, self.confidence))
            missing = picking.probes_needed(n, ledger.inputs.dim) - checks
            is_met = self._is_met(found, self.stop, self.tolerance)
            if is_met and missing <= 0:  # on fresh candidates too, which the runs cannot have been fitted to
                found, drawn_at = self.final_survey(belief), 0
                rule = ("pf", _TOLERANCES["pf"]) if self.stop == "u" else (self.stop, self.tolerance)
                if is_met := self._is_met(found, *rule):
                    return True, history
            if not ledger.left:
                return False, history
            size = self.batch_size or max(n // 25, 1)
            if is_met:
                u = self._checks(belief, found.pf, self.batch_size or min(size, missing), not checks)
                checks = checks // 2 if self._run(target, belief, u) else checks + len(u)
            else:
                self._run(target, belief, picking.picked(belief, found, self.score, size))

    def result(self, target: Sequence[int], is_settled: bool, history: list[dict[str, float]], first: int) -> Result:
        belief, n = self.belief(target), len(self.ledger.x)
        found, model = self.final_survey(belief), self.models[target[0]] if len(target) == 1 else None
        cov = found.error / found.pf if found.pf else 0.0
        details = SurrogateDetails(model, model.choices if model else {}, found.lower, found.upper, cov, first)
        faults = ending(is_settled, self.has_both(target), found.pf, n)
        result = verdict("akmcs", found.pf, found.ends, details, self.confidence, history, n, faults, [])
        return with_lost_runs(result, belief, self.ledger)


def with_lost_runs(result: Result, belief: Belief, ledger: Ledger) -> Result:
    def near(n: int) -> Integral:
        ((u, weights, _),) = Candidates.weighted(belief, n, 1, ledger.generator).chunks()
        return Integral(ledger.inputs.from_normal(u), weights, (belief.mean(u) <= 0).double(), 0.0)

    return accounted(result, ledger.inputs, near, ledger.x, ledger.is_lost, ledger.runner, ledger.generator)


@checked
def akmcs(
    problem: Problem,
    surrogate: Kriging | None = None,
    *,
    budget: Count = 1000,
    n: Count | None = None,
    design: Design | Table = "lhs",
    batch_size: Count | None = None,
    score: Score = "reduction",
    target_cov: Positive | None = None,
    stop: Stop | None = None,
    tolerance: Positive | None = None,
    candidates: Count | None = None,
    confidence: Probability = 0.95,
    seed: Natural | None = None,
    device: Device = None,
) -> Result:
    """Adaptive Kriging (Echard et al., 2011), for a deterministic simulator whose runs are dear.

    Args:
        surrogate: Fitted in place. The default is a :class:`Kriging`; a :class:`PCKriging` makes this APCK-MCS.
        budget: The most simulator runs to make.
        n: The size of the first design. The default is 2d + 4, and at least 10.
        design: Its kind, or a :class:`Table` of runs that were made before.
        batch_size: Runs between two fits. The default is one, or 4% of the runs so far.
        score: How runs are picked: by the expected ``reduction`` of the doubt about Pf, by ``u`` or by ``eff``.
        target_cov: Stop when the surrogate's share of the uncertainty in Pf is this small; 0.025 by default.
        stop, tolerance: A published rule instead: the bounds on ``pf`` within 0.1 of it, those on ``beta`` within
            0.05 of it, or a least ``u`` of 2.
        candidates: Use this many plain Monte Carlo points while they hold enough failures, and not weighted ones.

    >>> import torchrel as tr
    >>> inputs = tr.Inputs({"R": tr.Normal(mean=5, std=0.8), "S": tr.Normal(mean=2, std=0.6)})
    >>> result = tr.akmcs(tr.Problem(inputs, tr.Formula("R - S", inputs), below=0), seed=0)
    >>> round(result.beta, 1), result.n_evaluations < 20
    (3.0, True)
    """
    inputs = problem.inputs
    surrogate = placed(surrogate or Kriging(inputs), inputs, device)
    generator = streams.generator(seed, surrogate.device)
    if isinstance(design, Table) and n:
        raise InputError("a table is a whole first design; leave out n")
    if target_cov if stop else tolerance:
        raise InputError("give either target_cov, or stop with its tolerance")
    n = n or max(10, 2 * inputs.dim + 4, surrogate._fewest)
    if not isinstance(design, Table):
        surrogate._require_enough(n)
        if budget < n:
            raise InputError(f"the first design needs {n} runs; raise the budget, or lower n")
    with opened(problem, budget, len(problem.criteria) if problem.criteria[1:] else None, generator) as ledger:
        if isinstance(design, Table):
            ledger.give(design)
        else:
            ledger.run(inputs.from_normal((_WIDTH * normal_design(design, n, inputs.dim, generator)).clamp(-6, 6)))
        first, count = len(ledger.x), ledger.y.shape[1]
        ledger.require_deterministic()
        models = [surrogate, *(surrogate._twin() for _ in range(count - 1))]
        plain = Candidates.monte_carlo(candidates, inputs.dim, generator) if candidates else None
        rule = stop, target_cov or tolerance or _TOLERANCES[stop]
        study = _Learning(problem, ledger, models, score, *rule, batch_size, plain, confidence)
        targets = [[j] for j in range(count)] + [list(range(count))] * (count > 1)
        with torch.no_grad():
            learned = [study.learn(target) for target in targets[::-1]][::-1]  # the system gets the budget first
            results = [study.result(t, *state, first) for t, state in zip(targets, learned, strict=True)]
    return answering(problem.question, results, ledger.runs)
