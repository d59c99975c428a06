"""Confidence intervals for a probability."""

import math

from scipy import special


def binomial_interval(count: float, n: float, confidence: float) -> tuple[float, float]:
    """The exact interval of Clopper and Pearson. Neither number need be whole."""
    tail = (1 - confidence) / 2
    if n > 1e12 * (count + 1):  # the Poisson limit, where the beta quantile loses its accuracy
        low, high = special.gammaincinv(count, tail) / n, special.gammainccinv(count + 1, tail) / n
    else:
        low, high = special.betaincinv(count, n - count + 1, tail), special.betainccinv(count + 1, n - count, tail)
    return float(low) if count > 0 else 0.0, float(high) if count < n else 1.0


def widening(freedom: float, confidence: float) -> float:
    """Student's quantile over the normal one: how much wider an interval is when its variance is estimated."""
    level = (1 + confidence) / 2
    return float(special.stdtrit(max(freedom, 1), level) / special.ndtri(level))


def normal_quantile(confidence: float) -> float:
    """The half-width of a central interval, in standard deviations."""
    return -float(special.ndtri((1 - confidence) / 2))


def implied_cov(low: float, high: float, confidence: float) -> float:
    """The coefficient of variation of a lognormal estimate with this interval: log(high / low) / (2 z)."""
    return math.log(high / low) / 2 / normal_quantile(confidence) if low else math.inf
