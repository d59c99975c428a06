"""Active learning, one step at a time."""

import math
import secrets
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Literal

import torch
from scipy.special import ndtri
from torch import Tensor

from torchrel import streams
from torchrel.arguments import Count, Device, Natural, Positive, Probability, Real, checked
from torchrel.diagnostics import Diagnostic
from torchrel.distributions.latent_chaos import roughly
from torchrel.emulators import runs
from torchrel.emulators.base import Emulator
from torchrel.emulators.polynomial.damping import Damped
from torchrel.emulators.polynomial.spce import SPCE
from torchrel.errors import InputError
from torchrel.estimators.expectation import Integral
from torchrel.inputs.joint import Inputs
from torchrel.problem import Failure
from torchrel.result import Result, Runs
from torchrel.studies.active import exploration
from torchrel.studies.active.selection import Score, Situation, select
from torchrel.studies.checks import FEW_FAILURES
from torchrel.studies.emulate import placed
from torchrel.studies.probability import INTEGRATION_COV, integrate, result_from

Preset = Literal["al_spce"]
_PRESET_NOTE = Diagnostic.of(
    "published_method", "al_spce can be biased by more than its interval allows. For a Pf to rely on, drop the preset."
)
_LADDER = (100, 125, 160, 200, 250, 320, 400, 500, 640, 800)  # ten rungs a decade, each a quarter above the last
_WIDTH = 1.5  # of the first design, in standard normal space
_WIDENING = 1.2  # of the last interval in log Pf: the model chose the runs that judge it, and when to stop
_FIT, _ASK, _ESTIMATE = 1, 2, 3


def _next_rung(n: int) -> int:
    return next(size for power in count() for rung in _LADDER if (size := rung * 10**power // 10) >= n + 4)


@dataclass(frozen=True)
class _Step:
    """A fit that worked. A draft, with a quicker interval or none, steers; a result comes from a final one."""

    model: Emulator
    integral: Integral
    result: Result | None
    is_final: bool

    @property
    def doubt(self) -> tuple[bool, float]:
        return not (self.result and self.result.converged), (self.result.cov if self.result else None) or math.inf


class ActiveLearner:
    """Active learning for those who run the simulator themselves: :meth:`ask`, run, :meth:`tell`, and again.

    The arguments are those of :func:`active`. Any runs may be told, whether or not they were asked for.

    Attributes:
        x, y: All the runs told so far.

    >>> import torchrel as tr
    >>> inputs = tr.Inputs({"x": tr.Normal(mean=0, std=1)})
    >>> learner = tr.ActiveLearner(inputs, tr.GLaM(inputs), above=3.0, seed=0)
    >>> noise = torch.Generator().manual_seed(0)
    >>> for _ in range(3):
    ...     x = learner.ask(20)
    ...     learner.tell(x, x[:, 0] + 0.3 * torch.randn(20, generator=noise))
    >>> 1e-3 < learner.result().pf < 4e-3  # exactly 2.03e-3
    True
    """

    @checked
    def __init__(
        self,
        inputs: Inputs,
        emulator: Emulator | None = None,
        *,
        below: Real | None = None,
        above: Real | None = None,
        target_cov: Positive | None = None,
        n: Count | None = None,
        batch_size: Count | None = None,
        score: Score | None = None,
        preset: Preset | None = None,
        confidence: Probability = 0.95,
        seed: Natural | None = None,
        device: Device = None,
    ) -> None:
        if not inputs.dim:
            raise InputError("every input is constant, so there are no runs to choose between; use emulate or mcs")
        if emulator is None and preset:
            emulator = SPCE(inputs, latent="normal", max_degree=4, q_norms=(1.0,), procedure="published")
        self._emulator = placed(SPCE(inputs) if emulator is None else emulator, inputs, device)
        self._inputs, self._failure, self._preset = inputs, Failure.of(below, above), preset
        self._score: Score = score or ("variance" if preset else "doubt")
        self._first = n or max(runs.fewest(inputs), 10 * inputs.dim if preset else 5 * inputs.dim + 10)
        self._target, self._confidence, self._batch = target_cov, confidence, batch_size or (5 if preset else None)
        self._emulator._require_design(self._first, 1)
        self._damped = Damped(self._emulator) if preset else None
        if self._score == "variance":
            inputs.log_prob(inputs.sample(1, seed=0))  # it needs a density: refuse now, before any run
        self._seed = secrets.randbits(64) if seed is None else seed
        self.x = torch.empty(0, len(inputs), dtype=torch.float64, device=self._emulator.device)
        self.y = self.x[:, 0]
        self._lost = self.x  # points whose runs gave no number
        self._pool: Tensor | None = None
        self._steps: dict[bool, _Step] = {}  # the newest draft, and the newest final one
        self._tried: set[tuple[int, bool]] = set()
        self._faults: list[tuple[int, Exception]] = []
        self._estimates: dict[int, float] = {}
        self._history: dict[int, dict[str, float]] = {}
        self._blank = self._emulator._twin()

    def _stream(self, purpose: int, runs_made: int) -> torch.Generator:
        """A step depends on the seed and the runs, not on how many steps led to them."""
        return streams.generator((self._seed, purpose, runs_made), self.x.device)

    def tell(self, x: Any, y: Any) -> None:
        """Add runs: ``x`` of shape (n, d) or a data frame, and one ``y`` per row. Bad ones are refused whole."""
        x = torch.atleast_2d(self._inputs.columns(x, self.x.device))
        x, y = runs.paired(self._inputs, x, [y] if isinstance(y, int | float) else y, self.x.device)
        runs.require_complete(self._inputs, x, y)
        self.x, self.y = torch.cat([self.x, x.detach()]), torch.cat([self.y, y.detach()])

    def _fitted(self, is_final: bool) -> _Step:
        n, threshold = len(self.y), self._failure.threshold
        if self._damped:
            return self._judged(self._damped.fitted(self.x, self.y, threshold, self._stream(_FIT, n)), is_final)

        def step(model: Emulator) -> _Step:
            return self._judged(model.fit(self.x, self.y, possible=threshold, seed=self._stream(_FIT, n)), is_final)

        first = step(self._blank._twin() if is_final else self._blank._draft())
        # Runs at the threshold fix the law there under any transform. One that suits the other runs better can still
        # bring them within reach of failure, through a tail that nothing checks. The surer fit is then the safer one.
        plain = first.model._untransformed() if self._failure.occurs(self.y).sum() >= FEW_FAILURES else None
        if plain is None:
            return first
        surer, other = sorted((first, step(plain)), key=lambda found: found.doubt)
        assert surer.result is not None and surer.result.ci is not None
        ends = (*surer.result.ci, other.integral.value)
        return replace(surer, result=self._with_cov(replace(surer.result, ci=(min(ends), max(ends)))))

    def _judged(self, model: Emulator, is_final: bool) -> _Step:
        # The published method integrates every step's model with the same random numbers.
        generator = self._stream(_ESTIMATE, 0 if self._preset else len(model.y))
        failure, tolerance = model._continuous(self._failure), INTEGRATION_COV if is_final else 0.02
        with nullcontext() if is_final else roughly():
            integral = integrate(model, failure, generator, tolerance)
        if self._preset and not self._target and not is_final:
            return _Step(model, integral, None, is_final)
        result = result_from(model, failure, integral, self._confidence, generator, tolerance, 1 if is_final else 0.4)
        return _Step(model, integral, self._with_cov(result), is_final)

    def _with_cov(self, result: Result) -> Result:
        """A study stops on ``cov``, which must therefore know all that has widened the interval."""
        low, high = result.ci or (0.0, 1.0)
        implied = math.log(high / low) / 2 / -float(ndtri((1 - self._confidence) / 2)) if low else math.inf
        return replace(result, cov=max(result.cov or 0.0, implied))

    def _advance(self, is_final: bool = False) -> _Step | None:
        """The newest fit that worked, once the runs told so far have been tried."""
        n = len(self.y)
        if (n, is_final) not in self._tried and n >= runs.fewest(self._inputs):
            try:
                step = self._fitted(is_final)
            except Exception as error:  # the runs are paid for, and more of them may cure whatever this was
                self._faults.append((n, error))
            else:
                self._record(step)
            self._tried.add((n, is_final))
        return max(self._steps.values(), key=lambda s: (len(s.model.y), s.is_final == is_final), default=None)

    def _record(self, step: _Step) -> None:
        n = len(step.model.y)
        self._estimates[n] = step.integral.value
        window = list(self._estimates.values())[-3 if self._preset else -1 :]
        entry = {"n_evaluations": n, "pf": sum(window) / len(window)}
        if step.result and step.result.ci and step.result.cov is not None:
            low, high = step.result.ci
            entry |= {"cov": step.result.cov, "lower": min(low, entry["pf"]), "upper": max(high, entry["pf"])}
        if step.is_final or n not in self._history:
            self._history[n] = entry
        self._steps[step.is_final] = step

    @property
    def _made(self) -> Tensor:
        return torch.cat([self.x, self._lost])

    def _next_size(self) -> int:
        made = len(self._made)
        if made < self._first:
            return self._first - made
        if self._batch:
            return self._batch
        size = _next_rung(made) - made
        if self._target and self._advance() and (cov := self._history.get(len(self.y), {}).get("cov")):
            missing = made * (min(cov / self._target, 10) ** 2 - 1)
            return min(size, max(math.ceil(missing), made // 10, 4)) if missing > 0 else size
        return size

    @checked
    def ask(self, n: Count | None = None) -> Tensor:
        """The next ``n`` points to run, shape (n, d); the same ones until more runs are told.

        Without ``n``: the first design, and then a quarter as many as there are runs.
        """
        n, inputs, made = n or self._next_size(), self._inputs, self._made
        generator = self._stream(_ASK, len(made))
        if not len(made):
            return exploration.first_design(inputs, n, 1.0 if self._preset else _WIDTH, generator)
        step = self._advance() if len(made) >= self._first else None
        pf = step.integral.value if step else 1e-3
        if step is None or not 0 < pf < 1:
            return exploration.scouts(inputs, n, made, pf, generator)
        scouting = 0 if self._preset else int(n * exploration.share(len(made)) + streams.uniform((1,), generator))
        x = made[:0]
        if n > scouting:
            now = Situation(step.model, step.model._continuous(self._failure), step.integral, self._pool, generator)
            x = select(self._score, now, n - scouting)
            x = x if self._preset or self._pool is not None else exploration.restrained(inputs, x, made)
        return torch.cat([x, exploration.scouts(inputs, scouting, torch.cat([made, x]), pf, generator)])

    def _obstacle(self, step: _Step | None) -> str | None:
        """Why the study may not stop at this step, if it may not."""
        if step is None or step.result is None or len(step.model.y) < len(self.y) or not step.result.converged:
            return "the last fit did not converge"
        if not (step.result.cov or math.inf) <= (self._target or 0):
            return f"the coefficient of variation is {step.result.cov:.3g}"
        failed = step.result.details.evidence.failed_runs
        if min(failed, len(self.y) - failed) < FEW_FAILURES:
            return f"{failed:,} runs failed and {len(self.y) - failed:,} did not, too few to check the emulator"
        if len(self.y) < 3 * self._first:
            return "too few runs have looked for other failure regions"
        return None

    @property
    def done(self) -> bool:
        """Whether ``target_cov`` is reached. Without a target, it never is."""
        return (
            bool(self._target)
            and not self._obstacle(self._advance())
            and not self._obstacle(self._advance(is_final=True))
        )

    def result(self) -> Result:
        """Pf from the runs told so far."""
        step = self._advance(is_final=True)
        if step is None and self._faults:
            raise self._faults[-1][1]
        if step is None:
            raise InputError(f"{len(self.y)} runs are too few for a result; tell at least {runs.fewest(self._inputs)}")
        if not step.is_final:
            self._record(step := self._judged(step.model, True))
        assert step.result is not None
        last, faults = self._history[len(step.model.y)], []
        if type(step.model) is type(self._emulator):
            self._emulator.load_state_dict(step.model.state_dict())
        if self._target and (obstacle := self._obstacle(step)):
            faults.append(
                Diagnostic.of(
                    "target_missed",
                    f"after {len(self.y):,} runs {obstacle}, so {self._target:g} is not reached. Add runs.",
                )
            )
        is_stale = len(step.model.y) < len(self.y)
        notes = [self._fault_note(is_stale, len(step.model.y))] if self._faults else []
        notes += [_PRESET_NOTE] if self._preset else []
        ratios = [last[end] / last["pf"] if last["pf"] else 1 for end in ("lower", "upper")]
        low, high = last["lower"] * ratios[0] ** (_WIDENING - 1), last["upper"] * ratios[1] ** (_WIDENING - 1)
        last = last | {"lower": low, "upper": min(high, 1.0)}
        return replace(
            step.result,
            method="active",
            pf=last["pf"],
            ci=(last["lower"], last["upper"]),
            n_evaluations=len(self.y),
            converged=step.result.converged and not faults and not is_stale,
            warnings=(*faults, *map(Diagnostic.restored, notes), *step.result.warnings),
            history=tuple((self._history | {len(step.model.y): last}).values()),
            runs=self._as_runs(self.x, self.y),
        )

    def _as_runs(self, x: Tensor, y: Tensor) -> Runs:
        return Runs(
            self._inputs.to_normal(x), x, y[:, None], self._failure.sign * (y[:, None] - self._failure.threshold)
        )

    def _fault_note(self, is_stale: bool, used: int) -> str:
        n, error = self._faults[-1]
        outcome = f"The result rests on the first {used:,} runs" if is_stale else "The last fit worked, on all runs"
        return Diagnostic.of(
            "failed_fit",
            f"{len(self._faults)} of them, the latest on {n:,} runs ({type(error).__name__}: {error}). "
            f"{outcome}; none is lost.",
        )
