"""Laplace's approximation for several regressions at once, with prior variances chosen by the evidence."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.distributions.standard_errors import ErrorFamily, ShiftedAndScaled
from torchrel.emulators.regression.terms import CURVED, FIXED, LINEAR, Terms

_ROUNDS, _NEWTON_STEPS = 4, 8  # of the variances, and at most for each
_SETTLED = 0.05  # the gain in log posterior that a step must promise
_STEP_SIZES = (1.0, 0.5, 0.2, 0.05, 0.005, 0.0)
_GROUP_WEIGHT = 2.0  # a group's variance counts as so many terms' worth in each of its terms' own
# Before any run, a curved term is thought to have this share of the linear terms' variance: a tenth of their size.
_CURVED_SHARE, _SPREAD_VARIANCE, _LARGEST_VARIANCE = 0.01, 0.005, 400.0


@dataclass(frozen=True)
class Observations:
    """Runs sorted by side: first those censored below, then the exact ones, then those censored above.

    Attributes:
        values: The transformed responses (candidates, n), with the cut in place of a censored one.
        counts: Of the three kinds.
    """

    values: Tensor
    counts: list[int]

    def log_likelihood(self, family: ErrorFamily, parameters: Tensor) -> Tensor:
        """Of each run, for parameters (..., candidates, n, parameters)."""
        parts = zip((1, 0, -1), self.values.split(self.counts, -1), parameters.split(self.counts, -2), strict=True)
        return torch.cat(
            [
                ShiftedAndScaled(family, own).log_tail(values, sign)
                if sign
                else ShiftedAndScaled(family, own).log_prob(values)
                for sign, values, own in parts
                if values.shape[-1]
            ],
            -1,
        )


class Posterior(NamedTuple):
    """For each candidate.

    Attributes:
        root: Its product with standard normal numbers has the posterior's covariance.
        held_out: The parameters at each run, as they would be without that run.
        effective_terms: How many coefficients the runs, and not the prior, decide.
    """

    mode: Tensor
    root: Tensor
    log_evidence: Tensor
    held_out: Tensor
    effective_terms: Tensor
    is_settled: Tensor


@torch.enable_grad()
def _derivatives(runs: Observations, family: ErrorFamily, parameters: Tensor) -> tuple[Tensor, Tensor]:
    """Each run's gradient (..., n, k) and minus its Hessian (..., n, k, k), in the distribution's parameters."""
    parameters = parameters.detach().requires_grad_()
    (slopes,) = torch.autograd.grad(runs.log_likelihood(family, parameters).sum(), parameters, create_graph=True)
    rows = [torch.autograd.grad(column.sum(), parameters, retain_graph=True)[0] for column in slopes.unbind(-1)]
    return slopes.detach().nan_to_num(0, 0, 0), -torch.stack(rows, -2).nan_to_num(0, 0, 0)


def _information(terms: Terms, curvatures: Tensor) -> Tensor:
    """From curvatures in the parameters, that in the coefficients."""
    information = terms.matrix.new_empty(*terms.matrix.shape[:-2], len(terms.group), len(terms.group))
    for k, own in enumerate(terms.of_parameter.T.bool()):
        weighted = terms.matrix * curvatures[..., k, :][..., terms.parameter]
        information[..., own, :] = terms.matrix[..., own].mT @ weighted
    return information


def _factor(precision: Tensor, scores: Tensor) -> Tensor:
    """A Cholesky factor. Far from the mode there is none, and the scores' outer product is added until there is."""
    lower, failed = torch.linalg.cholesky_ex(precision)
    share = 0.1
    while failed.any() and share < 1e12:
        support = scores.mT @ scores + 0.01 * precision.diagonal(0, -2, -1).abs().diag_embed()
        again, still = torch.linalg.cholesky_ex(precision + share * support)
        lower, failed, share = again.where(failed[..., None, None] > 0, lower), failed * still, 4 * share
    return lower


def prior_variances(terms: Terms, coefficients: Tensor, decided: Tensor) -> Tensor:
    """MacKay's update: squared coefficients over the share of them that the runs have ``decided``.

    It is made for each group, and then for each term about its group, so that a few terms can stand out.
    """
    kinds, squares = terms.per_term("kind"), coefficients.square()
    linear = (squares * (kinds == LINEAR)).sum(-1, keepdim=True).clamp(min=0.1)
    guess = torch.where(kinds == LINEAR, 0.1, torch.where(kinds == CURVED, _CURVED_SHARE * linear, _SPREAD_VARIANCE))
    pooled = terms.of_group @ terms.of_group.T
    of_group = (squares @ pooled + guess) / (decided @ pooled + 1)
    own = (squares + _GROUP_WEIGHT * of_group) / (decided + _GROUP_WEIGHT)
    return torch.where(kinds == FIXED, terms.per_term("variance"), own.clamp(max=_LARGEST_VARIANCE))


def posterior(runs: Observations, family: ErrorFamily, terms: Terms, start: Tensor, rounds: int = _ROUNDS) -> Posterior:
    """From coefficients (candidates, terms), by Newton's method with a line search."""
    means, variances, mode = terms.per_term("mean"), terms.per_term("variance").expand_as(start), start
    sizes, candidates = start.new_tensor(_STEP_SIZES)[:, None, None], torch.arange(len(start), device=start.device)
    decided = torch.full_like(start, 0.5)
    if start[..., terms.per_term("kind") == LINEAR].any():  # the prior must not undo a good start
        variances = torch.maximum(variances, prior_variances(terms, start, decided))

    def log_posterior(coefficients: Tensor) -> Tensor:
        fit = runs.log_likelihood(family, terms.parameters(coefficients)).sum(-1)
        return (fit - ((coefficients - means).square() / variances).sum(-1) / 2).nan_to_num(-torch.inf)

    for turn in range(rounds):
        if turn:
            variances = prior_variances(terms, mode, decided)
        for iteration in range(limit := _NEWTON_STEPS * (3 if turn in (0, rounds - 1) else 1)):
            slopes, curvatures = _derivatives(runs, family, terms.parameters(mode))
            scores = terms.matrix * slopes[..., terms.parameter]
            gradient = scores.sum(-2) - (mode - means) / variances
            lower = _factor(_information(terms, curvatures) + (1 / variances).diag_embed(), scores)
            step = torch.cholesky_solve(gradient[..., None], lower)[..., 0].nan_to_num(0)
            is_settled = (step * gradient).sum(-1) < 2 * _SETTLED * (1 if turn == rounds - 1 else 10)
            if is_settled.all() or iteration == limit - 1:
                break
            trials = mode + sizes * step
            mode = trials[log_posterior(trials).argmax(0), candidates]
        identity = torch.eye(len(means), dtype=mode.dtype, device=mode.device)
        root = torch.linalg.solve_triangular(lower.mT, identity, upper=True)
        decided = (1 - root.square().sum(-1) / variances).clamp(1e-3, 1)
    log_evidence = log_posterior(mode) - variances.log().sum(-1) / 2 - lower.diagonal(0, -2, -1).log().sum(-1)
    held_out = terms.parameters(mode) - _influence(terms, root, slopes, curvatures)
    return Posterior(mode, root, log_evidence.nan_to_num(-torch.inf), held_out, decided.sum(-1), is_settled)


def _influence(terms: Terms, root: Tensor, slopes: Tensor, curvatures: Tensor) -> Tensor:
    """How far each run pulls the parameters at its own point: one Newton step without it."""
    spread = torch.stack([(terms.matrix * own) @ root for own in terms.of_parameter.T], -2)
    covariance = spread @ spread.mT
    leverage = (covariance * curvatures).sum((-2, -1)).clamp(0, 0.8)
    return (covariance @ slopes[..., None])[..., 0] / (1 - leverage[..., None])
