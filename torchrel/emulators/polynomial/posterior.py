"""The posterior of an SPCE's coefficients, in coordinates in which it is close to standard normal.

Priors, in units of the standardised response, with t₃ for Student's t with three degrees of freedom:

- a selected term of the location is t₃ / its degree, and any other selected term that times the noise's deviation;
- a neighbour that selection left out is τ t₃ deviation / √n, with one log-normal τ for all: global-local shrinkage;
- the noise has a log-normal total √(c₁² + σ²), of which σ takes a logit-normal share of at most 0.8.

For a normal response the runs fix only that total, so c₁ and σ lie on an arc, which these coordinates straighten.
They also keep c₁ positive, which removes the mirror mode Z → -Z. A term of latent degree k acts through its
product with c₁ᵏ, so that product is what the priors and the coordinates refer to.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torchrel.emulators.polynomial.family import Term
from torchrel.emulators.polynomial.latent_family import NOISE, LatentFamily
from torchrel.emulators.polynomial.likelihood import Fit, Sample, by_slot, slots_of
from torchrel.emulators.polynomial.newton import inverse_root

# The priors above, set by trial: wider ones give wider intervals and slower mixing. First, the deviations of the
# log total, of the share's logit and of log τ.
_TOTAL_SPREAD, _SHARE_SPREAD, _TAU_SPREAD = 2.0, 0.7, 0.5
_LOG_TAU = math.log(0.6)  # the prior mean of log τ
_MOST_NOISE = 0.8  # the largest σ / total, which keeps c₁ away from zero
_START_SHARE = 0.75  # of that bound, the most at which sampling starts, since the logit is infinite at the bound
_STUDENT_WIDTH = 1.2  # of the normal that stands in for t₃ in the whitening; it affects mixing, not the posterior


class Posterior:
    """A potential on whitened coordinates, and the map from them to the coefficients of ``fit.terms``."""

    def __init__(self, sample: Sample, fit: Fit, selected: Collection[Term]) -> None:
        terms, theta = fit.terms, fit.theta.clone()
        assert isinstance(sample.family, LatentFamily)
        self._family, self._slots = sample.family, slots_of(terms, theta.device)
        self._blocks = [(basis.clone(), y.clone()) for basis, y in sample.blocks(terms)]
        self._layout = by_slot(torch.ones_like(theta), self._slots, terms[-1][0] + 1)
        zero = terms[0][1]
        self.pair = [terms.index((NOISE + 1, zero)), terms.index((NOISE, zero))]
        if theta[self.pair[0]] < 0:
            theta = torch.where((self._slots > NOISE) & (self._slots % 2 == 0), -theta, theta)
        total = theta[self.pair[0]].hypot(sigma := theta[self.pair[1]].exp())
        share = (sigma / total).clamp(max=_START_SHARE * _MOST_NOISE)
        theta[self.pair] = torch.stack([total * (1 - share**2).sqrt(), (total * share).log()])
        # The outer product of the rows' gradients is never indefinite, as the Hessian is beside the arc.
        information = theta.new_zeros(len(terms), len(terms))
        for basis, y in self._blocks:
            rows = basis * self._family.gradients(basis.T @ (theta[:, None] * self._layout), y)[1].T[self._slots]
            information += rows @ rows.T

        self._is_left_out = theta.new_tensor([term not in selected for term in terms]).bool()
        self._is_kept = (~self._is_left_out).index_fill(0, self._slots.new_tensor(self.pair), False)
        scales = [(sample.deviation if slot else 1) / max(sum(index) + max(slot - 1, 0), 1) for slot, index in terms]
        self._scales = theta.new_tensor(scales).where(self._is_kept, sample.deviation / math.sqrt(len(sample.y)))
        # Kept terms adjust to the left-out ones. Building that in frees them from the size of τ.
        kept, root = self._is_kept.nonzero()[:, 0], inverse_root(information[self._is_kept][:, self._is_kept])
        self._shear = torch.zeros_like(information).index_copy(0, kept, -root @ root.T @ information[kept])
        self._shear *= self._is_left_out
        self._normal_centre = theta.new_tensor([math.log(sample.deviation), 0.0, _LOG_TAU])
        self._normal_spread = theta.new_tensor([_TOTAL_SPREAD, _SHARE_SPREAD, _TAU_SPREAD])

        start = (theta - self._shear @ theta).where(self._is_kept, theta / self._scales / math.exp(_LOG_TAU))
        start[self.pair] = torch.stack([total.log(), (share / _MOST_NOISE).logit()])
        self._signal_share, self._powers = (1 - share**2).sqrt(), (self._slots - NOISE).clamp(0, 3)
        self._is_noise = (self._slots == NOISE).double()
        self._is_signal = torch.zeros_like(theta).index_fill(0, self._slots.new_tensor(self.pair[:1]), 1)
        self._normal = self._slots.new_tensor([*self.pair, len(terms)])
        self._start = torch.cat([start, start.new_tensor([_LOG_TAU])])
        slopes = torch.autograd.functional.jacobian(lambda v: self._unwhitened(v)[0], self._start)
        precision = torch.cat([self._scales.where(self._is_kept, _STUDENT_WIDTH) ** -2, start.new_zeros(1)])
        precision[self._normal] = self._normal_spread**-2
        self._root = inverse_root(slopes.T @ information @ slopes + precision.diag())
        self.dim = len(self._start)

    def _unwhitened(self, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients, and what has a t₃ prior and a normal one, both standardised."""
        own, normal = v[..., :-1], v[..., self._normal]
        log_total, logit, log_tau = normal[..., None].unbind(-2)
        left_out, share = own * self._is_left_out, _MOST_NOISE * logit.sigmoid()
        small, signal_share = left_out * self._scales * log_tau.exp(), (1 - share * share).sqrt()
        kept = own * self._is_kept + small @ self._shear.T
        theta = (kept + small) * (self._signal_share / signal_share) ** self._powers
        theta = theta + self._is_signal * (log_total.exp() * signal_share) + self._is_noise * (log_total + share.log())
        return theta, kept / self._scales + left_out, (normal - self._normal_centre) / self._normal_spread

    def coefficients(self, z: Tensor) -> Tensor:
        return self._unwhitened(self._start + z.to(self._start.device) @ self._root.T)[0]

    def potential(self, z: Tensor) -> Tensor:
        """Minus the log posterior at one point, on ``z``'s device. Its gradient is exact; it has no second one."""
        theta, heavy, normal = self._unwhitened(self._start + self._root @ z.to(self._start.device))
        with torch.inference_mode():
            matrix = theta[:, None] * self._layout
            parts = [(basis, *self._family.gradients(basis.T @ matrix, y)) for basis, y in self._blocks]
            value = sum(rows.sum() for _, rows, _ in parts)
            gradient = (sum(basis @ first for basis, _, first in parts) * self._layout).sum(1)
        prior = 2 * (heavy * heavy / 3).log1p().sum() + normal @ normal / 2
        return (prior - value - gradient.clone() @ (theta - theta.detach())).to(z.device)
