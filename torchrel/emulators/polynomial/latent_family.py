"""The latent chaos distribution as a family. Its slots are c_0, log σ, then c_1, c_2 and so on."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchrel import gaussian
from torchrel.distributions.latent_chaos import Latent, LatentChaos, by_rule
from torchrel.emulators.polynomial import allowance
from torchrel.emulators.polynomial.family import Family, Pilot, Term

NOISE = 1  # the slot of log σ
_MAX_LATENT_DEGREE = {"normal": 5, "uniform": 11}  # Hermite polynomials of higher degree swing wildly
# With fewer rows than this, a normal latent variable is held to a lower degree: see `regularised`. Set by trial.
_MANY_ROWS, _FEW_ROWS_DEGREE = 3000, 3
# The prior of σ: its median as a share of the pilot's standard deviation, and the deviation of its logarithm. A small
# σ frees the shape, and a large one smooths the likelihood. Set by trial.
_NOISE_SHARE, _LOG_NOISE_DEVIATION = 0.5, 0.5
# σ is constant, so it starts below this share of this quantile of the pilot's deviation, to leave room for c_1.
_MAX_START_SHARE, _START_QUANTILE = 0.8, 0.05
_FLAT_PRECISION = 1e-4  # a prior deviation of 100 on a standardised response, which only keeps the Hessian regular
_RETRY_WIDENING = 0.5  # added to log σ when a start has no finite likelihood
# The quadrature while fitting: |z| <= 6 leaves out 2e-9 of a normal variable, and the node count may double six times.
_MAX_NODE, _MAX_DOUBLINGS = 6.0, 6
# At any input, σ counts as at least this share of the latent part's deviation, which adds under 0.1% to the variance.
# The finest rule then resolves the density. If it rippled, its curvature would pass for information about the c_k.
_LEAST_NOISE = 0.03


def _log_noise(eta: Tensor) -> Tensor:
    least = _LEAST_NOISE**2 * eta[..., 2:].square().sum(-1)
    return eta[..., NOISE].maximum(least.clamp(min=1e-300).log() / 2)


def _through_least_noise(eta: Tensor, is_least: Tensor, gradient: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
    """The chain rule for the rows whose log σ is log ‖c‖ plus a constant, in place of its own slot."""
    is_latent = (torch.arange(eta.shape[1], device=eta.device) >= 2)[:, None] & is_least
    inverse = is_latent / eta[:, 2:].square().sum(1).clamp(min=1e-300)
    slopes, identity = eta.T * inverse, torch.eye(eta.shape[1], dtype=eta.dtype, device=eta.device)[..., None]
    jacobian = identity.repeat(1, 1, len(eta))
    jacobian[NOISE] = slopes.where(is_least, jacobian[NOISE])
    bend = gradient[NOISE] * (identity * inverse - 2 * slopes[:, None] * slopes)
    half = (hessian[:, :, None] * jacobian).sum(1)
    return (gradient[:, None] * jacobian).sum(0), (jacobian[:, :, None] * half[:, None]).sum(0) + bend


def _node_weights(weights: Tensor, r2: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's share of each row's density, unnormalised; their sum; and the log mixture."""
    posterior = torch.add(weights.log(), r2, alpha=-0.5)
    peak = posterior.amax(1, keepdim=True)
    posterior = posterior.sub_(peak).clamp_(min=-60).exp_()  # the clamp avoids slow subnormal numbers
    total = posterior.sum(1, keepdim=True)
    return posterior, total, peak + total.log()


def _row_sums(polynomials: Tensor, weights: Tensor, r: Tensor) -> Tensor:
    """The log mixture, and posterior means over the nodes of what the derivatives need."""
    allowance.spend(r.numel())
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


def _with_noise(latent: Tensor, noise: Tensor) -> Tensor:
    """Values for c_0, c_1, ... along the first axis, with that for log σ put in its slot."""
    return torch.cat([latent[:NOISE], noise[None], latent[NOISE:]])


def _normal_derivatives(eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With a normal latent variable of first degree, the response is normal with variance v = σ² + c_1²."""
    noise, signal, r = (2 * eta[:, NOISE]).exp(), eta[:, 2], y - eta[:, 0]
    precision = 1 / (noise + signal * signal)
    pull, half_slopes = r * precision, torch.stack([noise, signal])  # half the slopes of v in log σ and in c_1
    in_v = pull * pull - precision  # twice the slope in v
    hessian = y.new_empty(3, 3, len(y))
    hessian[0, 0] = -precision
    hessian[0, 1:] = hessian[1:, 0] = -2 * pull * precision * half_slopes
    hessian[1:, 1:] = 2 * precision * (precision - 2 * pull * pull) * half_slopes * half_slopes[:, None]
    hessian[1, 1] += 2 * in_v * noise
    hessian[2, 2] += in_v
    value = (precision.log() - r * pull) / 2 - gaussian.LOG_ROOT_2PI
    return value, torch.cat([pull[None], in_v * half_slopes]), hessian


@dataclass(frozen=True)
class LatentFamily(Family):
    latent: Latent
    has_few_rows: bool = field(default=False, compare=False)

    def regularised(self, n: float) -> "LatentFamily":
        """Cap the latent degree among few runs, where a high one fits an outlier and adds a false opposite tail."""
        return replace(self, has_few_rows=self.latent == "normal" and n < _MANY_ROWS)

    def distribution(self, eta: Tensor) -> LatentChaos:
        return LatentChaos(torch.cat([eta[..., :1], eta[..., 2:]], -1), _log_noise(eta).exp(), self.latent)

    def log_likelihood(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.distribution(eta).log_prob(y)

    def derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Louis' identity: moments, over the latent variable given y, of each Gaussian component's derivatives."""
        if self.latent == "normal" and eta.shape[1] == 3:
            return _normal_derivatives(eta, y)
        count, log_noise = eta.shape[1] - 1, _log_noise(eta)
        inverse, is_least = (-log_noise).exp(), log_noise > eta[:, NOISE]
        # Once the mean is taken off, single precision does for the sums over the nodes, which are most of a fit's work.
        scaled = (torch.cat([0 * eta[:, :1], eta[:, 2:]], 1) * inverse[:, None]).float()
        sums = by_rule(_row_sums, self.latent, scaled, ((y - eta[:, 0]) * inverse).float(), _MAX_NODE, _MAX_DOUBLINGS)
        sums = sums.T.contiguous().double()
        value, r_h, r3_h, even_hh, even_r2 = sums.split([1, count, count, count * count, 1])
        even = even_hh[0]  # the mean of r² - 1, since H_0 = 1
        gradient, mixed = r_h * inverse, (r3_h - 3 * r_h) * inverse
        gradient = _with_noise(gradient, even)
        hessian = _with_noise(even_hh.view(count, count, -1).transpose(0, 1) * inverse**2, mixed).transpose(0, 1)
        hessian = _with_noise(hessian, _with_noise(mixed, even_r2[0] - 3 * even - 2))
        hessian.addcmul_(gradient[:, None], gradient, value=-1)
        if not eta.is_cpu or is_least.any():  # on a GPU, to ask would take longer than to do it
            gradient, hessian = _through_least_noise(eta, is_least, gradient, hessian)
        return value[0] - log_noise - gaussian.LOG_ROOT_2PI, gradient, hessian

    def start(self, pilot: Pilot) -> dict[Term, float]:
        deviation = pilot.deviation
        sigma = min(
            _NOISE_SHARE * float(deviation.median()), _MAX_START_SHARE * float(deviation.quantile(_START_QUANTILE))
        )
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
            return math.log(_NOISE_SHARE * deviation), _LOG_NOISE_DEVIATION**-2
        return 0.0, _FLAT_PRECISION

    def open_slots(self, used: int) -> dict[int, int | None]:
        highest = _FEW_ROWS_DEGREE if self.has_few_rows else _MAX_LATENT_DEGREE[self.latent]
        return dict.fromkeys([0, *range(2, min(used, highest) + 2)])

    def is_essential(self, term: Term) -> bool:
        return term[0] <= 2 and not any(term[1])

    def safer(self, coefficients: dict[Term, float]) -> dict[Term, float]:
        return {term: value + _RETRY_WIDENING * (term[0] == NOISE) for term, value in coefficients.items()}
