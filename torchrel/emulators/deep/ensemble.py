"""A mixture density network and a spline flow."""

from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from torchrel import streams
from torchrel.arguments import Count, checked
from torchrel.distributions.law import Law
from torchrel.distributions.mixed import Mixed
from torchrel.distributions.response import Response, Stacked
from torchrel.distributions.shaped import NormalMixture, Shaped, SplineFlow
from torchrel.emulators import runs
from torchrel.emulators.base import Emulator, Models, judged
from torchrel.emulators.deep.network import Networks
from torchrel.emulators.polynomial.newton import inverse_root
from torchrel.emulators.polynomial.screening import TRANSFORMS, Coordinates, Transform, leading_frame
from torchrel.inputs.joint import Inputs
from torchrel.training.trainer import Trainer

Hidden = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(min_length=1)]
Members = Annotated[int, Field(ge=2, le=20)]
_SHAPE_RATE = 0.3  # scales the shape's dependence on x, so that it is learned last and only if the runs show it
_HEAD_PRIOR = 0.3  # the deviation of a last-layer weight, for the location in units of the noise
_FISHER_ROWS, _BLOCK = 20_000, 2**13


class _Ensemble(Emulator):
    """Each member holds out another part of the runs, which stops its training and gives their held-out scores.

    The law is the members' mixture. A draw is one member, whose location and scale are moved by a Laplace
    approximation of its last layer.
    """

    _law: type[Shaped]
    _roots: Tensor
    _transform: Tensor
    _data_shaped = (*Emulator._data_shaped, "_roots", "_transform")
    _training_dtype = "float32"

    def __init__(self, inputs: Inputs, size: int, trainer: Trainer | None, **options: Any) -> None:
        super().__init__(inputs, trainer=trainer)
        self.options, self.networks = options, Networks(options["members"], len(inputs), options["hidden"], size)

    def _shape(self, features: Tensor) -> Tensor:
        shape = self.networks.shape
        return torch.baddbmm(shape[:, -1:], features[..., :-1], shape[:, :-1], alpha=_SHAPE_RATE)

    def _members(self, z: Tensor) -> Shaped:
        features = self.networks(z)
        location, log_scale = (features @ self.networks.head).unbind(-1)
        return self._law(location, log_scale, self._shape(features))

    def conditional(self, z: Tensor) -> Law:
        count = self.options["members"]
        return Mixed(self._members(z), z.new_full((count,), 1 / count))

    def _losses(self, z: Tensor, t: Tensor) -> Tensor:
        return -self._members(z).log_density(t)

    def _start(self, x: Tensor, y: Tensor, span: runs.Span, generator: torch.Generator) -> Tensor:
        """Choose the frame and the first weights. Returns which rows each member learns from."""
        best = leading_frame(self.inputs, x, y, span, self.options["coordinates"], self.options["transform"], generator)
        self.frame, self._transform = best.frame, y.new_tensor([TRANSFORMS.index(best.transform)])
        members = torch.arange(self.options["members"], device=y.device)[:, None]
        counts = (streams.permutation(len(y), generator) % len(members) != members).double()
        self.networks.to(y.device).reset(self.frame(x), self.frame.warp(y), counts, generator)
        return counts

    @torch.no_grad()
    def _prepare(self, x: Tensor, y: Tensor) -> None:
        self._start(x, y, runs.Span.of(y), streams.generator(0, y.device))

    def _learn(self, x: Tensor, y: Tensor, span: runs.Span, generator: torch.Generator) -> tuple[Tensor, bool]:
        counts = self._start(x, y, span, generator)
        z, t = self.frame(x), self.frame.warp(y)
        converged = (self.trainer or Trainer())._train(self, self._losses, z, t, counts, streams.spawn(generator))
        blocks = zip(z.split(_BLOCK), t.split(_BLOCK), counts.split(_BLOCK, 1), strict=True)
        held_out = torch.cat([judged(self._members(a), b).where(c == 0, 0).sum(1) for a, b, c in blocks], 1)
        held_out[1] += self.frame.warp.log_slope(y)
        rows = streams.permutation(len(y), generator)[:_FISHER_ROWS]
        self._roots = self._laplace(z[rows], t[rows], len(y) / len(rows))
        return held_out, converged

    def _laplace(self, z: Tensor, t: Tensor, growth: float) -> Tensor:
        """For each member, a root of its head's covariance, from the outer product of the rows' gradients."""
        features = self.networks(z)
        outputs = (features @ self.networks.head).requires_grad_()
        with torch.enable_grad():
            density = self._law(outputs[..., 0], outputs[..., 1], self._shape(features).detach()).log_density(t)
            slopes = torch.autograd.grad(density.sum(), outputs)[0].nan_to_num(0)
        roots = []
        for own, slope, log_scale in zip(features, slopes, outputs[..., 1], strict=True):
            rows = (own[:, :, None] * slope[:, None]).flatten(1)
            prior = torch.stack([log_scale.median().exp(), t.new_ones(())]).repeat(own.shape[1]) * _HEAD_PRIOR
            roots.append(inverse_root(growth * rows.T @ rows + (prior**-2).diag()))
        return torch.stack(roots)

    def _draw(self, n: int, generator: torch.Generator) -> Models:
        head, parts = self.networks.head.detach(), torch.arange(n, device=self.device).tensor_split(len(self._roots))
        noise = streams.normal((n, self._roots.shape[1]), generator)
        heads = [head[k] + (noise[rows] @ self._roots[k].T).view(-1, *head.shape[1:]) for k, rows in enumerate(parts)]

        def models(x: Any) -> Law:
            features = self.networks(self.frame(self._points(x)))
            outputs = zip(
                (own @ drawn for own, drawn in zip(features, heads, strict=True)), self._shape(features), strict=True
            )
            laws = [self._law(out[..., 0], out[..., 1], shape) for out, shape in outputs if len(out)]
            return Stacked([Response(law, self.frame.warp) for law in laws])

        return models

    @property
    def _fault(self) -> str:
        return "training reached its last epoch while it still gained. Raise the trainer's epochs or its rate."

    @property
    def choices(self) -> dict[str, Any]:
        self._require_fitted()
        coordinates = dict(zip(self.inputs, self.frame.coordinates, strict=True))
        return {"coordinates": coordinates, "transform": TRANSFORMS[int(self._transform)]}


class MDN(_Ensemble):
    """A mixture density network: normal components whose weights, means and deviations all depend on x.

    Args:
        hidden: The widths of the hidden layers.
        members: Networks in the ensemble.
        coordinates, transform: As for :class:`SPCE`.
    """

    _law = NormalMixture

    @checked
    def __init__(
        self,
        inputs: Inputs,
        *,
        components: Count = 4,
        hidden: Hidden = (32, 32),
        members: Members = 5,
        coordinates: Coordinates = "auto",
        transform: Transform = "auto",
        trainer: Trainer | None = None,
    ) -> None:
        options = {"hidden": hidden, "members": members, "coordinates": coordinates, "transform": transform}
        super().__init__(inputs, 3 * components, trainer, components=components, **options)


class Flow(_Ensemble):
    """A conditional spline flow with ``bins`` pieces. The other arguments are those of :class:`MDN`."""

    _law = SplineFlow

    @checked
    def __init__(
        self,
        inputs: Inputs,
        *,
        bins: Annotated[int, Field(ge=2)] = 6,
        hidden: Hidden = (32, 32),
        members: Members = 5,
        coordinates: Coordinates = "auto",
        transform: Transform = "auto",
        trainer: Trainer | None = None,
    ) -> None:
        options = {"hidden": hidden, "members": members, "coordinates": coordinates, "transform": transform}
        super().__init__(inputs, 3 * bins + 1, trainer, bins=bins, **options)
