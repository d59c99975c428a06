"""The validation cases: sixteen kinds of response, with three simulators each."""

import hashlib
from importlib import import_module

from ..case import Case

_MODULES = (
    *("oscillators", "maxima", "counts", "pass_fail", "heaps", "collapses", "rare_modes", "faint_noise"),
    *("far_tails", "minima", "heavy_tails", "skewed", "cascades", "chances", "switches", "features"),
)


def _cases_in(module):
    classes = [value for value in vars(module).values() if isinstance(value, type) and issubclass(value, Case)]
    return [own() for own in classes if own.__module__ == module.__name__]


KINDS = [_cases_in(import_module(f"{__name__}.{name}")) for name in _MODULES]
CASES = {case.name: case for kind in KINDS for case in kind}

# Of each kind, the case whose name has the lowest SHA-256. The rule was fixed before any study was run.
SET_ASIDE = [min((case.name for case in kind), key=lambda n: hashlib.sha256(n.encode()).digest()) for kind in KINDS]
TUNED = [name for name in CASES if name not in SET_ASIDE]
