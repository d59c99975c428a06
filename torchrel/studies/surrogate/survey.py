"""What surrogates say about Pf: the estimate, how far their errors could move it, and where they are in doubt."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Normal

from torchrel import chunks, gaussian, streams
from torchrel.distributions.adapted import Adapted
from torchrel.distributions.law import Law
from torchrel.estimators.expectation import adapted
from torchrel.problem import Failure, System
from torchrel.surrogates.base import Surrogate

Score = Literal["reduction", "u", "eff"]
FAILS = Failure("below", 0.0)
_SHORTLIST, _CHUNK = 400, 2**15
_MARGIN = 1.7  # on the coherence, for the doubt about the length scales
_FAILURES = 400  # in the Monte Carlo population that weighted candidates stand for: a CoV of 5%


@dataclass(frozen=True)
class Belief:
    """The margin of one output or of a system, in units of each output's spread.

    Attributes:
        inflation: For each surrogate, a factor on its standard deviation.
    """

    surrogates: Sequence[Surrogate]
    failures: Sequence[Failure]
    inflation: Sequence[float]
    system: System = "series"

    def each(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Means and standard deviations, shape (outputs, n)."""
        x, means, deviations = self.surrogates[0].inputs.from_normal(u.clamp(-8, 8)), [], []
        for surrogate, failure, factor in zip(self.surrogates, self.failures, self.inflation, strict=True):
            mean, variance = surrogate._moments(x)
            means.append(failure.sign * (mean - surrogate._standardised(mean.new_tensor(failure.threshold))))
            deviations.append(factor * variance.sqrt().clamp(min=1e-14))
        return torch.stack(means), torch.stack(deviations)

    def __call__(self, u: Tensor, *, by_mean: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and deviation of the output that decides at each point, and which one that is."""
        means, deviations = self.each(u)
        keys = means if by_mean else means / deviations
        which = keys.argmin(0, keepdim=True) if self.system == "series" else keys.argmax(0, keepdim=True)
        return means.gather(0, which)[0], deviations.gather(0, which)[0], which[0]

    def mean(self, u: Tensor) -> Tensor:
        return self(u, by_mean=True)[0]

    def covariance(self, output: int, u: Tensor) -> Tensor:
        model = self.surrogates[output]
        return model._covariance(model.inputs.from_normal(u.clamp(-8, 8)))

    def coherence(self, u: Tensor, masses: Tensor) -> float:
        """How far the errors at weighted points add up: 1 if they move as one, and less if they partly cancel."""
        which, total, masses = self(u)[2], 0.0, (masses / masses.sum()).nan_to_num(0)
        for output in which.unique().tolist():
            covariance = self.covariance(output, u[which == output])
            scales = covariance.diagonal().clamp(min=1e-30).rsqrt()
            correlation = (covariance * scales * scales[:, None]).clamp(0, 1)
            total += float(masses[which == output] @ correlation @ masses[which == output])
        return math.sqrt(total) or 1.0

    def law(self, u: Tensor) -> Law:
        """Somewhat too wide, so that points drawn for it reach all that could fail."""
        mean, deviation, _ = self(u, by_mean=True)
        return Adapted(Normal(mean, 1.3 * deviation, validate_args=False), u.device)


@dataclass(frozen=True)
class Candidates:
    """Chunks of points, weights and lots, the same at every call. Plain ones are drawn again, and so take no memory."""

    chunks: Callable[[], Iterator[tuple[Tensor, Tensor, Tensor]]]
    plain: int = 0

    @classmethod
    def monte_carlo(cls, n: int, dim: int, generator: torch.Generator) -> "Candidates":
        seed = streams.spawn(generator)

        def drawn() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            source, size = streams.generator(seed, generator.device), _CHUNK * chunks.scale(generator.device)
            for start in range(0, n, size):
                u = streams.normal((min(size, n - start), dim), source)
                yield u, torch.full_like(u[:, 0], 1 / n), streams.uniform((len(u),), source)

        return cls(drawn, n)

    @classmethod
    def weighted(cls, belief: Belief, n: int, copies: int, generator: torch.Generator) -> "Candidates":
        """Independent sets of Sobol points that are dense wherever failure is plausible, however rare."""
        mixture = adapted(belief.law, belief.surrogates[0].inputs.dim, FAILS, generator)
        u, ratios = mixture.sobol(n, generator, copies)
        parts = u, ratios / len(u), streams.uniform((len(u),), generator)
        return cls(lambda: zip(*(part.split(n) for part in parts), strict=True))


@dataclass(frozen=True)
class Survey:
    """The outcome of a pass over the candidates.

    Attributes:
        lower, upper: Pf if the surrogate errs to one side everywhere, by the interval's number of deviations.
        ends: The same, narrowed as far as errors in different places cancel.
        error: The sampling error of ``pf``.
        least_u: The least |mean| / deviation in the Monte Carlo population.
        shortlist, masses: The best candidates for the next run, and the probability that each may misclassify.
    """

    pf: float
    lower: float
    upper: float
    ends: tuple[float, float]
    error: float
    least_u: float
    shortlist: Tensor
    masses: Tensor


def feasibility(mean: Tensor, deviation: Tensor) -> Tensor:
    """Bichon's expected feasibility, E[max(2σ - |g|, 0)]."""
    z = -(mean / deviation).abs()
    ramps = [(z + shift) * gaussian.cdf(z + shift) + gaussian.log_pdf(z + shift).exp() for shift in (-2, 0, 2)]
    return deviation * (ramps[0] - 2 * ramps[1] + ramps[2])


def _leading(kept: Tensor | None, keys: Tensor, masses: Tensor, u: Tensor) -> Tensor:
    rows = torch.cat([keys[:, None], masses[:, None], u], 1)
    rows = rows if kept is None else torch.cat([kept, rows])
    return rows[rows[:, 0].topk(min(_SHORTLIST, len(rows))).indices]


def survey(
    belief: Belief,
    candidates: Candidates,
    reach: float,
    score: Score = "reduction",
    is_known: Callable[[Tensor], Tensor] | None = None,
) -> Survey:
    """Only the candidates that are ``is_known`` can be in doubt."""
    sums, least, doubtful, best = [], math.inf, None, None
    for u, weights, lots in candidates.chunks():
        mean, deviation, _ = belief(u)
        z = (mean / deviation).nan_to_num(0)
        z = z if is_known is None else z.where(is_known(u), 40 * z.sign())
        sums.append(torch.stack([z <= 0, z <= -reach, z <= reach, z == z]).double() @ weights)
        # Keeping each candidate with a chance in proportion to its weight gives a plain population of any size.
        counts = lots >= 0 if candidates.plain else lots * sums[-1][2] < weights * _FAILURES
        least = min(least, float(z.abs().where(counts, math.inf).min()))
        masses = weights * gaussian.cdf(-z.abs())
        doubtful = _leading(doubtful, masses / lots, masses, u)  # priority sampling
        if score != "reduction":
            keys = 1 / (1 + z.abs()) if score == "u" else feasibility(z * deviation, deviation)
            best = _leading(best, keys * counts, masses, u)
    assert doubtful is not None
    doubtful[:, 1] = doubtful[:, 1].clamp(min=doubtful[-1, 0])
    best, table = doubtful if best is None else best, torch.stack(sums)
    if table[:, 0].sum() > 0.5 and not candidates.plain:  # so that a certain failure comes out as 1
        table = table / table[:, 3:] / len(table)
    pf, lower, upper, _ = table.sum(0).clamp(max=1).tolist()
    if candidates.plain:
        error = math.sqrt(pf * (1 - pf) / candidates.plain)
    else:
        error = float(table[:, 0].std()) * math.sqrt(len(table)) if len(table) > 1 else 0.0
    share = min(_MARGIN * belief.coherence(doubtful[:, 2:], doubtful[:, 1]), 1.0)
    ends = pf - share * (pf - lower), pf + share * (upper - pf)
    return Survey(pf, lower, upper, ends, error, least, best[:, 2:], best[:, 1])
