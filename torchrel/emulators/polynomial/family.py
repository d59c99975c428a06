"""What tells one polynomial emulator from another: the distribution that its polynomials parametrise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchrel.chaos.truncation import Index
from torchrel.distributions.scalar import ScalarDistribution

Term = tuple[int, Index]
"""A parameter of the distribution, called a slot, and the multi-index of a polynomial in its expansion.

The multi-index has one entry more than there are inputs. It belongs to the *trend*: the location that a
first fit found, frozen and treated as a further input. Failure lies at an extreme of the trend, and many
interactions that are each too weak to be seen add up along it, where one term can catch them.
"""


@dataclass(frozen=True)
class Pilot:
    """A heteroscedastic Gaussian regression, which gives a fit its starting values.

    Attributes:
        mean: Coefficients of the mean.
        spread: Coefficients of the logarithm of the standard deviation.
        spread_basis: The polynomials of ``spread`` at the rows, shape (n, terms).
    """

    mean: dict[Index, float]
    spread: dict[Index, float]
    spread_basis: Tensor

    @property
    def deviation(self) -> Tensor:
        return (self.spread_basis @ self.spread_basis.new_tensor(list(self.spread.values()))).exp()


class Family(ABC):
    """A distribution with one parameter per slot. Slot 0 is its location. ``eta`` holds the slots on its last axis."""

    def regularised(self, n: float) -> "Family":
        """The family to fit to ``n`` runs by default, where plain maximum likelihood has a known fault."""
        return self

    @property
    def rate_slot(self) -> int | None:
        """The slot that is minus the log of the spread, if the fit should keep it from collapsing."""
        return None

    @abstractmethod
    def distribution(self, eta: Tensor) -> ScalarDistribution: ...

    @abstractmethod
    def log_likelihood(self, eta: Tensor, y: Tensor) -> Tensor:
        """The log density for autograd, kept finite outside the support so that training can recover."""

    @abstractmethod
    def derivatives(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's log-likelihood (n,), gradient (slots, n) and Hessian (slots, slots, n), in closed form."""

    @abstractmethod
    def start(self, pilot: Pilot) -> dict[Term, float]:
        """Coefficients that mimic the pilot."""

    @abstractmethod
    def prior(self, term: Term, deviation: float) -> tuple[float, float]:
        """Mean and precision of a weak normal prior, given the pilot's typical standard deviation."""

    @abstractmethod
    def open_slots(self, used: int) -> dict[int, int | None]:
        """The slots that may gain terms when ``used`` slots have some, with any cap on their degree."""

    @abstractmethod
    def is_essential(self, term: Term) -> bool:
        """Whether the distribution needs this term whatever the data say."""

    @abstractmethod
    def safer(self, coefficients: dict[Term, float]) -> dict[Term, float]:
        """A step towards coefficients under which every run is possible."""
