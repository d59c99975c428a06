"""Learning functions for Kriging. A batch is picked run by run, as if those before had already been made."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torchrel import gaussian
from torchrel.goals.surrogate_goal import SurrogateEstimate
from torchrel.goals.survey import Ranking
from torchrel.learning.design import Batch
from torchrel.learning.parts import Acquisition, Step
from torchrel.surrogates.kriging import Kriging


def feasibility(mean: Tensor, deviation: Tensor) -> Tensor:
    """Bichon's expected feasibility, E[max(2σ - |g|, 0)]."""
    z = -(mean / deviation).abs()
    ramps = [(z + shift) * gaussian.cdf(z + shift) + gaussian.log_pdf(z + shift).exp() for shift in (-2, 0, 2)]
    return deviation * (ramps[0] - 2 * ramps[1] + ramps[2])


class KrigingBeliever(Acquisition[SurrogateEstimate]):
    """Picks from the survey's shortlist. After each pick, the variances fall as they will once it has been run."""

    ranking: Ranking | None = None

    @abstractmethod
    def merits(self, mean: Tensor, variance: Tensor, covariance: Tensor, masses: Tensor, noise: Tensor) -> Tensor:
        """Of each candidate. ``masses`` is the probability that each may misclassify, over its first variance."""

    def select(self, step: Step[SurrogateEstimate], n: int) -> Batch:
        posterior, u, masses = step.estimate.posterior, step.estimate.survey.shortlist, step.estimate.survey.masses
        mean, _, which = posterior(u)
        output = int(masses.new_zeros(len(posterior.surrogates)).index_add(0, which, masses).argmax())
        own = which == (output := output if (which == output).any() else int(which[0]))
        u, masses, mean, model = u[own], masses[own], mean[own], posterior.surrogates[output]
        assert isinstance(model, Kriging)
        mean, covariance = mean / posterior.inflation[output], posterior.covariance(output, u)
        floor = 1e-13 * model.process.amplitude
        masses, noise = masses / covariance.diagonal().clamp(min=floor), model.process.noise + floor
        chosen: list[Tensor] = []
        free = torch.ones_like(mean, dtype=torch.bool)
        for _ in range(n if model.noise_std else min(n, len(u))):
            variance = covariance.diagonal().clamp(min=floor)
            merits = self.merits(mean, variance, covariance, masses, noise)
            chosen.append(best := merits.where(free, -math.inf).argmax())
            free[best] = bool(model.noise_std)
            covariance = covariance.addr(covariance[best], covariance[best] / -(variance[best] + noise))
        return Batch.of(step.runs.inputs.from_normal(u[torch.stack(chosen)]))


class MisclassificationReduction(KrigingBeliever):
    """The share of each candidate's variance that a run removes, weighted by its chance of being misclassified."""

    def merits(self, mean: Tensor, variance: Tensor, covariance: Tensor, masses: Tensor, noise: Tensor) -> Tensor:
        return masses @ covariance.square() / (variance + noise)


class Pointwise(KrigingBeliever):
    """A learning function of each candidate's own mean and standard deviation."""

    def __init__(self, ranking: Ranking) -> None:
        self.ranking = ranking

    def merits(self, mean: Tensor, variance: Tensor, covariance: Tensor, masses: Tensor, noise: Tensor) -> Tensor:
        assert self.ranking is not None
        return self.ranking(mean, variance.sqrt())


def closeness(mean: Tensor, deviation: Tensor) -> Tensor:
    """Highest where Echard's U = |mean| / deviation is least."""
    return 1 / (1 + (mean / deviation).abs())
