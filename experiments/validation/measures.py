"""What is measured of one study, of one case over its seeds, and of the difference between two versions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtri

WORST_FACTOR = 1000  # a larger miss, or an estimate of 0, counts as this much wherever a logarithm is taken


@dataclass(frozen=True)
class Study:
    """A saved record, beside the exact Pf and the model-free limit of its case."""

    case: str
    seed: int
    outcome: str
    seconds: float
    exact: float
    limit: float
    pf: float | None = None
    ci: tuple[float, float] | None = None
    converged: bool = False
    trust: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, record, exact, limit):
        return cls(exact=exact, limit=limit, **{k: v for k, v in record.items() if k in cls.__dataclass_fields__})

    @property
    def answered(self):
        return self.outcome == "answered"

    @property
    def covers(self):
        return self.answered and self.ci[0] <= self.exact <= self.ci[1]

    @property
    def interval_factor(self):
        return self.ci[1] / self.ci[0] if self.ci[0] > 0 else np.inf

    @property
    def error_factor(self):
        ratio = max(self.pf / self.exact, 1 / WORST_FACTOR)
        return min(max(ratio, 1 / ratio), WORST_FACTOR)

    @property
    def misleads(self):
        """Off by more than a factor of 3, and converged."""
        return self.converged and self.error_factor > 3


@dataclass(frozen=True)
class Measure:
    """The mean of ``value`` over the studies that it applies to: a share, or with a ``unit`` a geometric mean."""

    label: str
    value: Callable
    applies: Callable = lambda study: True
    more_is_better: bool = False
    unit: str | None = None
    needs_trust: bool = False

    def terms(self, studies):
        values = np.array([self.value(study) for study in studies if self.applies(study)], float)
        return values if self.unit is None else np.log(values)

    def mean(self, studies):
        terms = self.terms(studies)
        if not len(terms):
            return None
        return terms.mean() if self.unit is None else np.exp(terms.mean())


MEASURES = [
    Measure("Give an answer", lambda s: s.answered, more_is_better=True),
    Measure("Cover the exact Pf", lambda s: s.covers, more_is_better=True),
    Measure(
        "Cover, with an interval narrower than a factor of 10",
        lambda s: s.covers and s.interval_factor < 10,
        more_is_better=True,
    ),
    Measure("Miss by over a factor of 3, and say `converged`", lambda s: s.misleads),
    Measure("The same, among the `checked`", lambda s: s.misleads, lambda s: s.trust == "checked", needs_trust=True),
    Measure(
        "Are `checked`, where the model-free limit is under 30%",
        lambda s: s.trust == "checked",
        lambda s: s.limit < 0.3,
        more_is_better=True,
        needs_trust=True,
    ),
    Measure("Warn, among those that cover", lambda s: bool(s.warnings), lambda s: s.covers),
    Measure(
        "The same, apart from the `extrapolated`",
        lambda s: bool(s.warnings),
        lambda s: s.covers and s.trust != "extrapolated",
        needs_trust=True,
    ),
    Measure(
        "Factor between answer and exact Pf, geometric mean", lambda s: s.error_factor, lambda s: s.answered, unit=""
    ),
    Measure(
        "CPU time, geometric mean", lambda s: s.seconds, lambda s: s.outcome in ("answered", "timed out"), unit=" s"
    ),
]


def measures_for(*versions):
    """The measures that the studies of every version have the fields for."""
    have_trust = all(any(study.trust for study in studies) for studies in versions)
    return [measure for measure in MEASURES if have_trust or not measure.needs_trust]


def by_case(studies):
    cases = {}
    for study in studies:
        cases.setdefault(study.case, []).append(study)
    return cases


def error(answers):
    """The root mean square of estimate / exact - 1."""
    return np.sqrt(np.mean([(study.pf / study.exact - 1) ** 2 for study in answers]))


def width(answers):
    """The mean half-width of the 95% interval over 1.96 root mean square errors, both in the reliability index."""
    exact = answers[0].exact
    pf, low, high = ndtri(np.clip([[s.pf, *s.ci] for s in answers], exact / WORST_FACTOR, 1 - exact)).T
    scatter = np.sqrt(np.mean((pf - ndtri(exact)) ** 2))
    return np.mean(high - low) / 2 / 1.96 / scatter if scatter else np.inf


def is_near_limit(studies):
    """Whether every seed of a case answered, with an error of at most 1.5 times the model-free limit, or 5%."""
    return all(study.answered for study in studies) and error(studies) <= max(1.5 * studies[0].limit, 0.05)


def paired(old, new, applies=lambda study: True):
    """The studies of the same case and seed that both versions have, and that a measure applies to in both."""
    partners = {(study.case, study.seed): study for study in new if applies(study)}
    old = [study for study in old if applies(study) and (study.case, study.seed) in partners]
    return old, [partners[study.case, study.seed] for study in old]


def p_value(differences):
    """How often random signs give a sum as far from 0. For shares this is McNemar's exact test."""
    differences = differences[differences != 0]
    if len(differences) < 2:
        return 1.0
    return stats.permutation_test([differences], np.sum, permutation_type="samples", n_resamples=2**14, rng=0).pvalue


def verdict(measure, old, new):
    """Whether the new version is better or worse beyond chance, at the 5% level, and the p-value."""
    old, new = paired(old, new, measure.applies)
    differences = measure.terms(new) - measure.terms(old)
    p = p_value(differences)
    if p >= 0.05:
        return "within chance", p
    return "better" if (differences.sum() > 0) == measure.more_is_better else "worse", p
