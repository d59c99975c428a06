"""An importance density: a mixture of round Gaussians in standard normal space."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.estimators.clusters import clusters, effective_size
from torchrel.inputs.designs import shifted_sobol

_CLUSTERS = 8
_SLOTS = 32  # shares are multiples of 1/32, so each component gets a balanced run of Sobol points


@dataclass(frozen=True)
class Mixture:
    """Component k has centre ``centres[k]``, standard deviation ``scales[k]`` and share ``slots[k] / 32``."""

    centres: Tensor
    scales: Tensor
    slots: Tensor

    @classmethod
    def wide(cls, dim: int, device: torch.device) -> "Mixture":
        """The standard normal law, mixed with wider ones that look for failure in every direction."""
        scales = (1 + torch.tensor([0, 6, 24], dtype=torch.float64, device=device) / (dim + 1)).sqrt()
        return cls(scales.new_zeros(3, dim), scales, torch.tensor([8, 12, 12], device=device))

    @classmethod
    def fitted(cls, u: Tensor, weights: Tensor, generator: torch.Generator) -> "Mixture":
        """Unit Gaussians on the clusters of weighted points, plus two defensive components about the origin.

        One is the standard normal law, which bounds the importance weights. The other reaches as far
        out as the points do, in all directions, for any failure region that they missed.
        """
        weights, dim = weights / weights.sum(), u.shape[1]
        count = int(min(_CLUSTERS, max(1, float(effective_size(weights)) / (4 + dim))))
        centres, members = clusters(u, weights, count, generator)
        favour = members.sum(0).sqrt()  # roots favour small regions
        spread = math.sqrt(max(float(weights @ u.square().mean(1)), 1.0))
        edges = (favour.cumsum(0) / favour.sum() * (_SLOTS - 6)).round().long()
        slots = torch.cat([edges.diff(prepend=edges.new_zeros(1)), edges.new_tensor([2, 4])])
        return cls(torch.cat([centres, u.new_zeros(2, dim)]), u.new_tensor([1.0] * (count + 1) + [spread]), slots)

    def sample(self, n: int, generator: torch.Generator, copies: int = 1) -> tuple[Tensor, Tensor]:
        """``copies`` independent sets of ``n`` Sobol points, a power of two, and the ratio φ/q at each."""
        dim, component = self.centres.shape[1], torch.repeat_interleave(self.slots * (n // _SLOTS))
        u = (self.centres[component] + self.scales[component, None] * shifted_sobol(n, dim, copies, generator)).flatten(
            0, 1
        )
        offsets = (self.slots.double() / _SLOTS).log() - dim * self.scales.log()
        log_q = (offsets - (torch.cdist(u, self.centres) / self.scales).square() / 2).logsumexp(1)
        return u, (-u.square().sum(1) / 2 - log_q).exp()
