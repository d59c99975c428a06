"""The latent chaos law as a family. Its slots are c_0, log σ, then c_1, c_2 and so on."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchrel import gaussian
from torchrel.distributions.latent_chaos import Latent, LatentChaos, by_rule
from torchrel.emulators.polynomial.family import Family, Pilot, Term

NOISE = 1  # the slot of log σ
_MAX_LATENT_DEGREE = {"normal": 5, "uniform": 11}  # Hermite polynomials of higher degree swing wildly
_MANY_ROWS = 3000
_NOISE_SHARE = 0.5  # of the pilot's standard deviation, where the runs do not say otherwise


def _node_weights(weights: Tensor, r2: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's share of each row's density, unnormalised; their sum; and the log mixture."""
    posterior = torch.add(weights.log(), r2, alpha=-0.5)
    peak = posterior.amax(1, keepdim=True)
    posterior = posterior.sub_(peak).clamp_(min=-100).exp_()  # the clamp avoids slow subnormal numbers
    total = posterior.sum(1, keepdim=True)
    return posterior, total, peak + total.log()


def _first_row_sums(polynomials: Tensor, weights: Tensor, r: Tensor) -> Tensor:
    posterior, total, value = _node_weights(weights, r * r)
    odd = posterior.mul_(r)
    return torch.cat([value, torch.cat([odd @ polynomials.T, odd.mul_(r).sum(1, keepdim=True)], 1) / total], 1)


def _row_sums(polynomials: Tensor, weights: Tensor, r: Tensor) -> Tensor:
    """The log mixture, and posterior means over the nodes of what the derivatives need."""
    r2 = r * r
    posterior, total, value = _node_weights(weights, r2)
    odd, even = posterior * r, posterior.mul_(r2 - 1)
    pairs = (polynomials[:, None] * polynomials).flatten(0, 1)
    sums = [
        odd @ polynomials.T,
        odd.mul_(r2) @ polynomials.T,
        even @ pairs.T,
        even.mul_(r2).sum(1, keepdim=True),
    ]
    return torch.cat([value, torch.cat(sums, 1) / total], 1)


@dataclass(frozen=True)
class LatentFamily(Family):
    latent: Latent
    is_modest: bool = field(default=False, compare=False)

    def regularised(self, n: float) -> "LatentFamily":
        """Among few runs, a Hermite polynomial above the third buys one outlier with a false tail on the other side."""
        return replace(self, is_modest=self.latent == "normal" and n < _MANY_ROWS)

    def law(self, eta: Tensor) -> LatentChaos:
        return LatentChaos(torch.cat([eta[..., :1], eta[..., 2:]], -1), eta[..., NOISE].exp(), self.latent)

    def log_likelihood(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.law(eta).log_prob(y)

    def derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Louis' identity: moments, over the latent variable given y, of each Gaussian component's derivatives."""
        count, inverse = eta.shape[1] - 1, (-eta[:, NOISE]).exp()
        scaled = torch.cat([eta[:, :1], eta[:, 2:]], 1) * inverse[:, None]
        sums = by_rule(_row_sums, self.latent, scaled, y * inverse, 6.0, 6).T.contiguous()
        value, r_h, r3_h, even_hh, even_r2 = sums.split([1, count, count, count * count, 1])
        even = even_hh[0]  # the mean of r² - 1, since H_0 = 1
        gradient = torch.cat([r_h * inverse, even[None]])
        hessian = y.new_empty(count + 1, count + 1, len(y))
        hessian[:count, :count] = even_hh.view(count, count, -1) * inverse**2
        hessian[count, :count] = hessian[:count, count] = (r3_h - 3 * r_h) * inverse
        hessian[count, count] = even_r2[0] - 3 * even - 2
        order = torch.tensor([0, count, *range(1, count)], device=y.device)
        gradient = gradient[order]
        hessian = hessian[order[:, None], order].addcmul_(gradient[:, None], gradient, value=-1)
        return value[0] - eta[:, NOISE] - gaussian.LOG_ROOT_2PI, gradient, hessian

    def gradients(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's log-likelihood up to a constant, and its gradient (n, slots): a sampler's cheaper needs."""
        inverse = (-eta[:, NOISE, None]).exp()
        scaled = torch.cat([eta[:, :1], eta[:, 2:]], 1) * inverse
        sums = by_rule(_first_row_sums, self.latent, scaled, y * inverse[:, 0], 6.0, 6, 1.4)
        slopes = sums[:, 1:-1] * inverse
        return sums[:, 0] - eta[:, NOISE], torch.cat([slopes[:, :1], sums[:, -1:] - 1, slopes[:, 1:]], 1)

    def start(self, pilot: Pilot) -> dict[Term, float]:
        deviation = pilot.deviation
        sigma = min(_NOISE_SHARE * float(deviation.median()), 0.8 * float(deviation.quantile(0.05)))
        signal = (deviation**2 - sigma**2).clamp(min=sigma**2 / 4).sqrt()
        q, r = torch.linalg.qr(pilot.spread_basis / deviation[:, None])
        slopes = torch.linalg.solve_triangular(r, (signal / deviation @ q)[:, None], upper=True)[:, 0].tolist()
        found = {(0, index): value for index, value in pilot.mean.items()}
        return (
            found
            | {(NOISE, next(iter(pilot.mean))): math.log(sigma)}
            | {(2, i): v for i, v in zip(pilot.spread, slopes, strict=True)}
        )

    def prior(self, term: Term, deviation: float) -> tuple[float, float]:
        # For a Gaussian response only c_1² + σ² is known; the prior on σ settles the split.
        if term[0] == NOISE:
            return math.log(_NOISE_SHARE * deviation), 0.5**-2
        return 0.0, 1e-4

    def open_slots(self, used: int) -> dict[int, int | None]:
        highest = 3 if self.is_modest else _MAX_LATENT_DEGREE[self.latent]
        return dict.fromkeys([0, *range(2, min(used, highest) + 2)])

    def is_essential(self, term: Term) -> bool:
        return term[0] <= 2 and not any(term[1])

    def safer(self, coefficients: dict[Term, float]) -> dict[Term, float]:
        return {term: value + 0.5 * (term[0] == NOISE) for term, value in coefficients.items()}
