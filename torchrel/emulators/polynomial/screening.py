"""A quick ranking of input coordinates and response transforms, under a Gaussian law.

Only the leaders get a full fit. Scores include the transform's Jacobian, so they compare across frames.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchrel.chaos.polynomials import basis, highest_degrees, recurrence
from torchrel.chaos.truncation import Index, norm, truncated
from torchrel.distributions.warp import Warp
from torchrel.emulators.frame import Coordinate, Frame
from torchrel.emulators.polynomial.stepwise import penalty
from torchrel.errors import InputError
from torchrel.inputs.closed_form import Lognormal, Normal
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Continuous

Coordinates = Literal["auto", "physical", "log", "normal"]
Transform = Literal["auto", "identity", "log", "sqrt", "shifted_log"]
TRANSFORMS: tuple[Transform, ...] = ("identity", "log", "sqrt", "shifted_log")


@dataclass(frozen=True)
class Proposal:
    """A frame, with the log-likelihood that it must gain over a plain one to be preferred."""

    frame: Frame
    transform: Transform
    cost: float
    score: float = 0.0


def coordinate_sets(inputs: Inputs, x: Tensor, asked: Coordinates) -> list[tuple[Coordinate, ...]]:
    """The distinct choices of coordinates. An input stays physical where the other kind does not exist."""
    laws = [inputs[name] for name in inputs]
    ranges = list(zip(x.amin(0).tolist(), x.amax(0).tolist(), strict=True))
    log: list[Coordinate] = []
    normal: list[Coordinate] = []
    for law, (low, high) in zip(laws, ranges, strict=True):
        # A law that reaches zero with a density there (uniform from 0) would send the logarithm far
        # beyond the runs; normal scores do the same at any finite end.
        positive = low > 0 and law.support[0] >= 0 and low < high
        clear = asked == "log" or float(law.from_normal(x.new_tensor(-5.0))) > low / 100
        log.append("log" if positive and clear else "physical")
        scored = isinstance(law, Continuous) and law.support[0] < low and high < law.support[1]
        scored = scored and (asked == "normal" or math.inf in (-law.support[0], law.support[1]))
        same: Coordinate | None = {Normal: "physical", Lognormal: "log"}.get(type(law))  # type: ignore[assignment]
        normal.append("physical" if not scored else same if same and "bounds" not in law.spec() else "normal")
    sets: dict[str, tuple[Coordinate, ...]] = {
        "physical": ("physical",) * len(laws),
        "log": tuple(log),
        "normal": tuple(normal),
    }
    return list(dict.fromkeys(sets.values())) if asked == "auto" else [sets[asked]]


def _bend(y: Tensor, pole: Tensor) -> Tensor:
    return y.std() / (y.mean() - pole)


def _shifted(y: Tensor, distances: Tensor) -> Tensor:
    """Bends for poles at these distances beyond the runs, in standard deviations; negative ones are above."""
    return _bend(y, torch.where(distances > 0, y.min(), y.max()) - distances * y.std())


def fixed_warps(y: Tensor, asked: Transform) -> dict[Transform, tuple[float, float]]:
    """Bend and power of the transforms that have no free parameter and exist for these runs."""
    found: dict[Transform, tuple[float, float]] = {"identity": (0.0, 0.0)}
    if y.min() * y.max() > 0 and y.abs().min() > 1e-13 * y.abs().mean():
        bend = float(_bend(y, y.new_zeros(())))
        found |= {"log": (bend, 0.0), "sqrt": (bend, 0.5)}
    elif asked in ("log", "sqrt"):
        raise InputError(
            f"transform {asked!r} needs a response of one sign, without zeros; use shifted_log or auto"
        )
    return {name: value for name, value in found.items() if asked in ("auto", name)}


def _leading(caps: Index, count: int) -> list[Index]:
    """The ``count`` simplest terms, and in any case all the linear ones."""
    terms = truncated(caps, 1) or ()
    for degree in range(2, 13):
        if len(terms) < count:
            terms = truncated(caps, degree, 1.0, 3000) or truncated(caps, degree, 0.5, 3000) or terms
    return sorted(terms, key=lambda index: norm(index, 0.8))[: max(count, 1 + sum(cap > 0 for cap in caps))]


class _Gaussian:
    """Weighted least squares with a log-polynomial variance, for many transforms at once."""

    def __init__(self, z: Tensor, degree: int) -> None:
        n, d = z.shape
        coefficients = recurrence(z.T, z.new_full((n,), 1 / n), min(degree, 12))
        caps = tuple(highest_degrees(coefficients))
        self.bases, self.costs = [], []
        for slot, count in enumerate((min(n // 6, 12 + 10 * d, 120), min(n // 30, 3 + 2 * d))):
            terms = _leading(caps, count) if slot == 0 or n >= 10 * d else [(0,) * d]
            q, r = torch.linalg.qr(basis(z, coefficients, torch.tensor(terms, device=z.device)))
            distinct = r.diagonal().abs() > 1e-6
            self.bases.append(q[:, distinct])
            self.costs.append(z.new_tensor([penalty((slot, (*index, 0)), n) for index in terms])[distinct])

    def scores(self, y: Tensor, warp: Warp) -> Tensor:
        (mean, spread), t, n = self.bases, warp(y), len(y)
        inflation = n / max(n - mean.shape[1], 1)
        squares = (t - t @ mean @ mean.T).square() * inflation + 1e-12
        log_variance = (squares + 0.03 * squares.median(1, keepdim=True).values).log() @ spread @ spread.T
        for _ in range(2):
            log_variance = log_variance + (squares / log_variance.exp()).mean(1, keepdim=True).log()
            weights = (-log_variance).exp()
            gram = torch.stack([(mean.T * row) @ mean for row in weights])
            lower = torch.linalg.cholesky_ex(gram + 1e-12 * gram.diagonal(0, 1, 2).diag_embed()).L
            effects = torch.linalg.solve_triangular(lower, (t * weights @ mean)[..., None], upper=False)
            fitted = torch.linalg.solve_triangular(lower.mT, effects, upper=True)[..., 0] @ mean.T
            squares = (t - fitted).square() * inflation + 1e-12
            log_variance = log_variance + (squares * weights - 1).clamp(max=25) @ spread @ spread.T
        level = (squares / log_variance.exp()).mean(1).log()
        total = warp.log_slope(y).sum(1) - (log_variance.sum(1) + n * level) / 2
        # The terms are orthogonal, so each is either kept at its price or dropped at its gain.
        gains = (effects[..., 0].square() / 2, (log_variance @ spread).square() / 4)
        for gain, cost in zip(gains, self.costs, strict=True):
            total = total - torch.minimum(gain, cost)[:, 1:].sum(1)
        return total.nan_to_num(-math.inf)


def proposals(
    inputs: Inputs,
    x: Tensor,
    y: Tensor,
    rows: int,
    coordinates: Coordinates,
    transform: Transform,
    degree: int,
) -> list[Proposal]:
    """The frames worth a full fit, best first, judged on the first ``rows`` runs."""
    fixed, plain, found = fixed_warps(y, transform), Warp.fitted(y), []
    for kinds in coordinate_sets(inputs, x, coordinates):
        model = _Gaussian(Frame.fitted(inputs, x, plain, kinds)(x[:rows]), degree)

        def scores(bend: Tensor, power: Tensor, model: _Gaussian = model) -> Tensor:
            return model.scores(y[:rows], Warp.fitted(y, bend[:, None], power[:, None]))

        options = {
            name: (*y.new_tensor(pair), 0.0 if name == "identity" else 1.0) for name, pair in fixed.items()
        }
        if transform in ("auto", "shifted_log"):
            distances = y.new_tensor([0.01, 0.1, 1.0, 10.0, -0.01, -0.1, -1.0, -10.0])
            for ratio in (10 ** (1 / 3), 10 ** (1 / 12), 1.0):  # a grid, and two finer ones about its best
                best = distances[scores(_shifted(y, distances), 0 * distances).argmax()]
                distances = best * ratio ** y.new_tensor([-2, -1, 0, 1, 2])
            options["shifted_log"] = (_shifted(y, best), 0 * best, 1 + math.log(len(y)) / 2)
        bends, powers, costs = zip(*options.values(), strict=True)
        values = scores(torch.stack(bends), torch.stack(powers)).tolist()
        for name, bend, power, cost, value in zip(options, bends, powers, costs, values, strict=True):
            found.append(
                Proposal(
                    Frame.fitted(inputs, x, Warp.fitted(y, bend, power), kinds), name, cost, value - cost
                )
            )
    found.sort(key=lambda proposal: -proposal.score)
    leaders = [
        proposal for proposal in found[:3] if proposal.score >= found[0].score - 6 - 0.005 * min(rows, len(y))
    ]
    # A Gaussian screen credits a transform for removing skew that the full law could have fitted as it is.
    untransformed = [proposal for proposal in found if proposal.transform == "identity"][:1]
    return leaders + [proposal for proposal in untransformed if proposal not in leaders]
