"""The ``kernel`` option of Kriging and of the GP emulator. GPyTorch is loaded when the first one is built."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrel.simulators.tasks import imported

if TYPE_CHECKING:
    from torchrel.processes.process import Process


def new_process(kernel: Any, dim: int) -> tuple["Process", Any]:
    """An unfitted process with its own copy of the kernel, and the option in plain values."""
    from torchrel.processes.process import Process
    from torchrel.processes.specs import kernel_from

    own, spec = kernel_from(kernel, dim, lambda name: imported(name, Path.cwd()))
    return Process(own), spec


def names_code(spec: Any) -> bool:
    """Whether building this kernel would import a ``module:Class``."""
    if isinstance(spec, Mapping | list):
        return any(map(names_code, spec.values() if isinstance(spec, Mapping) else spec))
    return isinstance(spec, str) and ":" in spec
