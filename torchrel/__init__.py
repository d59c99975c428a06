"""Failure probabilities of stochastic simulators, with intervals that include the emulator's uncertainty."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchrel._version import __version__ as __version__

if TYPE_CHECKING:
    from torchrel._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Load the library on first use, so that ``torchrel --help`` does not wait for torch."""
    if name == "__all__" or (not name.startswith("_") and find_spec(f"{__name__}.{name}") is None):
        public = import_module("torchrel._public")
        if name == "__all__" or name in public.__all__:
            return globals().setdefault(name, getattr(public, name))
    raise AttributeError(f"module 'torchrel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
