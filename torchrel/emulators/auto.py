"""Several emulators, weighted by how well they predict held-out runs near failure."""

from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field
from torch import Tensor, nn

from torchrel import chunks, gaussian, progress, streams
from torchrel.arguments import checked
from torchrel.distributions.law import Law
from torchrel.distributions.mixed import Mixed
from torchrel.distributions.response import Stacked
from torchrel.emulators import runs
from torchrel.emulators.base import Emulator, Learn, Models, shared
from torchrel.emulators.calibration import bounded
from torchrel.emulators.deep.ensemble import MDN, Flow
from torchrel.emulators.gp import GP
from torchrel.emulators.polynomial.glam import GLaM
from torchrel.emulators.polynomial.spce import SPCE
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs

Name = Literal["spce", "glam", "gp", "mdn", "flow"]
# Each class, with the least and the most runs for which it is tried unless it is asked for by name.
_KINDS: dict[str, tuple[Any, int, float]] = {
    "spce": (SPCE, 0, 1e5),
    "glam": (GLaM, 0, 1e5),
    "gp": (GP, 0, 2e4),
    "mdn": (MDN, 1000, float("inf")),
    "flow": (Flow, 5000, float("inf")),
}
_LEAST_WEIGHT = 0.05
_PRICE = 2.0  # in log odds, for a GP or a network: where they only tie with polynomials, they extrapolate worse


def _weights(densities: Tensor, emphasis: Tensor, prices: Tensor, generator: torch.Generator) -> Tensor:
    """Akaike weights averaged over the sampling error of the scores, so that a lead by luck counts for little."""
    gains = densities * emphasis
    spread = gains - gains.mean(1, keepdim=True)
    values, vectors = torch.linalg.eigh(spread @ spread.T)
    drawn = gains.sum(1) + streams.normal((2000, len(gains)), generator) @ (vectors * values.clamp(min=0).sqrt()).T
    weights = (drawn - prices).softmax(1).mean(0)
    weights = weights * (weights >= _LEAST_WEIGHT)
    return weights / weights.sum()


class Auto(Emulator):
    """Fits the emulators that suit the number of runs, and mixes those that held-out runs cannot tell from the best.

    Half of the score comes from the runs whose outcome is in doubt. Draws come from all that are mixed, so the
    interval shows their disagreement. ``choices["ranking"]`` has the scores and weights.

    Args:
        candidates: The emulators to try, whatever the number of runs.
    """

    _ranking: Tensor
    _data_shaped = (*Emulator._data_shaped, "_ranking")

    @checked
    def __init__(self, inputs: Inputs, *, candidates: Annotated[list[Name], Field(min_length=1)] | None = None) -> None:
        super().__init__(inputs)
        self.options: dict[str, Any] = {"candidates": candidates}
        self.members = nn.ModuleDict({name: _KINDS[name][0](inputs) for name in candidates or _KINDS})

    def _mixed(self) -> list[tuple[Any, float]]:
        """The members with any weight, heaviest first."""
        pairs = zip(self.members.values(), self._ranking[:, 1].tolist(), strict=True)
        return sorted((pair for pair in pairs if pair[1]), key=lambda pair: -pair[1])

    def forward(self, x: Any) -> Law:
        self._require_fitted()
        members, weights = zip(*self._mixed(), strict=True)
        laws = [member(x) for member in members]
        return Mixed(Stacked(laws), self.y.new_tensor(weights)) if laws[1:] else laws[0]

    def _prepare(self, x: Tensor, y: Tensor) -> None:
        self.fit(x, y)

    def _fit_by(self, learn: Learn, x: Any, y: Any, possible: float | None, seed: streams.Seed) -> Self:
        x, y = runs.paired(self.inputs, x, y, None if self.device.type == "cpu" else self.device)
        runs.require_learnable(self.inputs, x, y)
        generator, fits, error = streams.generator(seed, x.device), {}, None
        common = streams.spawn(generator)  # so that all see the same counts, spread over their cells alike
        for name in progress.track(list(self.members), "Emulators"):
            kind, least, most = _KINDS[name]
            self.members[name] = kind(self.inputs)
            if self.options["candidates"] or least <= len(y) <= most:
                fits[name] = kind(self.inputs).to(x.device)
                fits[name].trainer = self.trainer if issubclass(kind, MDN | Flow) else None
                try:
                    fits[name].fit(x, y, possible=possible, seed=common)
                except (InputError, torch.linalg.LinAlgError) as caught:  # it shows in the ranking, without a score
                    error = caught
                    del fits[name]
        if error and not fits:
            raise error
        self.to(x.device)._combine(fits, possible, generator)
        return self

    @torch.no_grad()
    def _combine(self, fits: dict[str, Emulator], threshold: float | None, generator: torch.Generator) -> None:
        first = next(iter(fits.values()))
        scores, densities = torch.stack([fit._held_out for fit in fits.values()], 1)
        densities, emphasis = torch.stack(list(map(bounded, densities))), torch.ones_like(first.y)
        if threshold is not None:
            s = torch.stack([torch.cat([fit(x).cdf(threshold) for x in chunks.split(fit.x)]) for fit in fits.values()])
            doubt = (s * (1 - s)).mean(0).clamp(min=0).sqrt()
            emphasis = (1 + (doubt / doubt.mean()).nan_to_num(1).clamp(max=20)) / 2
        prices = emphasis.new_tensor([_PRICE * (name not in ("spce", "glam")) for name in fits])
        weights = _weights(densities, emphasis, prices, generator)
        self._ranking = weights.new_tensor([[torch.nan, 0.0]] * len(self.members))
        for name, score, weight in zip(fits, densities @ emphasis / emphasis.sum(), weights, strict=True):
            self._ranking[list(self.members).index(name)] = torch.stack([score, weight])
            self.members[name] = fits[name] if weight else self.members[name]
        mixed = gaussian.score(weights @ gaussian.cdf(scores), weights @ gaussian.cdf(-scores)).clamp(-38, 38)
        self._held_out = torch.stack([mixed, (densities + weights.log()[:, None]).logsumexp(0)])
        best = self._mixed()[0][0]
        self.x, self.y, self._step, self._converged = best.x, best.y, best._step, best._converged
        self.frame = best.frame.clone()

    def _draft(self) -> Emulator:
        return SPCE(self.inputs).to(self.device)._draft()

    def _draw(self, n: int, generator: torch.Generator) -> Models:
        members, weights = zip(*self._mixed(), strict=True)
        drawn = [m._draw(count, generator) for m, count in zip(members, shared(n, weights), strict=True) if count]
        return lambda x: Stacked([models(x) for models in drawn])

    @property
    def _fault(self) -> str:
        return self._mixed()[0][0]._fault

    @property
    def choices(self) -> dict[str, Any]:
        """Those of the heaviest member, and each one's weighted held-out log density and its weight."""
        self._require_fitted()
        rows = zip(self.members, self._ranking.tolist(), strict=True)
        tried = [
            {"name": name, "score": None if score != score else score, "weight": weight}
            for name, (score, weight) in rows
            if self.options["candidates"] or _KINDS[name][1] <= len(self.y) <= _KINDS[name][2]
        ]
        return self._mixed()[0][0].choices | {"ranking": sorted(tried, key=lambda row: -row["weight"])}
