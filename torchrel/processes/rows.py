"""The runs that a Gaussian process is fitted to, with replications merged."""

from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """Distinct points with their mean responses.

    Attributes:
        scales: The noise variance of each mean, up to one factor.
        scatter, repeats: The replications' sum of squares about those means, in the same unit, and its degrees of
            freedom.
    """

    z: Tensor
    y: Tensor
    scales: Tensor
    scatter: float = 0.0
    repeats: float = 0.0

    def part(self, rows: Tensor) -> "Rows":
        share = len(rows) / len(self.y)
        kept = {name: getattr(self, name)[rows] for name in ("z", "y", "scales")}
        return replace(self, **kept, scatter=self.scatter * share, repeats=self.repeats * share)


def grouped(z: Tensor, y: Tensor) -> tuple[Rows, Tensor]:
    """The runs with their replications merged, and the row that each went to."""
    places, which, counts = z.unique(dim=0, return_inverse=True, return_counts=True)
    means = y.new_zeros(len(places)).index_add(0, which, y) / counts
    scatter = float((y - means[which]).square().sum())
    return Rows(places, means, 1 / counts.double(), scatter, len(y) - len(means)), which
