"""The doubt that selection leaves: terms that were not significant are not known to be absent."""

import math
from dataclasses import replace

from torchrel.emulators.polynomial.likelihood import Fit, Sample, maximize
from torchrel.emulators.polynomial.stepwise import Limits, neighbours, penalty, richness, score_test

_PULL = 0.2  # how much of a left-out term's posterior mean the fit takes; more raised the error in Pf


def with_shrinkage(sample: Sample, fit: Fit, limits: Limits) -> Fit:
    """Refit with the left-out neighbours of the selected terms, each shrunk towards zero.

    Each has a spike-and-slab prior: zero, or normal with several times its own sampling variance. The
    more terms the response has needed beyond a plain linear model, the likelier and wider the slab.
    Two normal priors then stand in for it: a tight one for the fit, and for the Hessian that is
    returned, the one that gives the term its posterior variance.
    """
    n, rich, pool = len(sample.y), richness(fit), neighbours(sample, fit.terms, limits, far=False)
    chance, slab = min(0.12 + 0.18 * rich, 0.9), 5.0 + rich
    kept = slab / (1 + slab)
    gradient, information = (part.tolist() for part in score_test(sample, fit, pool, joint=False)) if pool else ([], [])
    tests = [(term, min(g * g / i, 50), i) for term, g, i in zip(pool, gradient, information, strict=True) if i > 0]
    tests.sort(key=lambda test: penalty(test[0], n) - test[1] / 4)

    priors, relief, size = dict(fit.priors), {}, float(len(fit.terms))
    for term, chi2, known in tests[: min(n // 8, 80)]:
        odds = chance / (1 - chance) * math.exp(kept * chi2 / 2) / math.sqrt(1 + slab)
        mean = kept * odds / (1 + odds)  # as a share of the free estimate, and below of its variance
        share, variance = _PULL * mean, min(mean + mean * (kept - mean) * chi2, 0.9)
        priors[term] = (0.0, known * (1 / share - 1) + sample.family.prior(term, sample.deviation)[1])
        relief[term], size = known * (1 / share - 1 / variance), size + share
    # Any guard against overfitting goes by the runs per group of eight free coefficients.
    guarded = replace(sample, family=sample.family.regularised(n / max(1, size / 8)))
    shrunk = maximize(guarded, dict.fromkeys(priors, 0.0) | fit.coefficients, priors, 1e-3)
    return replace(
        shrunk, hessian=shrunk.hessian - fit.theta.new_tensor([relief.get(t, 0) for t in shrunk.terms]).diag()
    )
