"""What is answered."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from scipy.special import ndtri


def plain(value: Any) -> Any:
    """A value as strict JSON: infinities become ``None``, and fields kept out of ``repr`` are left out."""
    if is_dataclass(value):
        return {item.name: plain(getattr(value, item.name)) for item in fields(value) if item.repr}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, kw_only=True)
class Result:
    """A failure probability, and how far to trust it.

    Attributes:
        method: The name of the method.
        pf: The estimate.
        beta: The reliability index, -Φ⁻¹(pf).
        ci: The interval for Pf, at the level ``confidence``.
        cov: The coefficient of variation of the estimate.
        n_evaluations: The simulator runs or table rows that were used.
        converged: Whether the method ended normally. If not, ``warnings`` says why.
        warnings: Reasons for doubt, in plain words. Read them even if the method converged.
        history: The estimate as the runs accumulated: ``n_evaluations``, ``pf`` and ``cov`` at each step.
        details: What is particular to the method.
    """

    method: str
    pf: float
    beta: float = field(init=False)
    ci: tuple[float, float] | None
    confidence: float
    cov: float
    n_evaluations: int
    converged: bool
    warnings: tuple[str, ...]
    history: tuple[Mapping[str, float], ...]
    details: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", float(-ndtri(self.pf)))

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values, without models and tensors."""
        return plain(self)

    def __str__(self) -> str:
        interval = f", {100 * self.confidence:g}% interval [{self.ci[0]:.3e}, {self.ci[1]:.3e}]" if self.ci else ""
        lines = [f"Pf = {self.pf:.3e}{interval}, from {self.n_evaluations:,} runs"]
        return "\n".join(lines + ["Not converged."] * (not self.converged) + [f"Warning: {w}" for w in self.warnings])
