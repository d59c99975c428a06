"""The validation cases: eight kinds of response, with three simulators each. None is of the form m(x) + s(x) e."""

import hashlib

from ..case import Case
from . import collapses, counts, faint_noise, heaps, maxima, oscillators, pass_fail, rare_modes

KINDS = [
    [value() for value in vars(module).values() if isinstance(value, type) and value.__base__ is Case]
    for module in (oscillators, maxima, counts, pass_fail, heaps, collapses, rare_modes, faint_noise)
]
CASES = {case.name: case for kind in KINDS for case in kind}

# Of each kind, the case whose name has the lowest SHA-256. The rule was fixed before any study was run.
SET_ASIDE = [min((case.name for case in kind), key=lambda n: hashlib.sha256(n.encode()).digest()) for kind in KINDS]
TUNED = [name for name in CASES if name not in SET_ASIDE]
