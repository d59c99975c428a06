"""What every validation case has."""

import ast
import hashlib
import inspect
import re
import textwrap
from functools import cached_property

import numpy as np


class Case:
    """A simulator, its independent inputs and its threshold. The threshold itself fails, as in torchrel.

    A subclass sets ``inputs`` and one of ``above`` and ``below``, and defines ``simulate(x, generator)`` for an array
    (n, d). If s(x), the probability of failure given x, has a formula, it also defines ``conditional_pf(x)``.
    All that the simulator uses, apart from NumPy and SciPy, belongs inside the class, where ``digest`` sees it.
    """

    above = below = conditional_pf = None

    @property
    def name(self):
        return re.sub(r"(?<=.)([A-Z])", r"_\1", type(self).__name__).lower()

    @property
    def kind(self):
        return type(self).__module__.rpartition(".")[2]

    @cached_property
    def digest(self):
        """Changes with the inputs, the threshold and the simulator; not with comments, docstrings or s(x)."""
        definition = ast.parse(textwrap.dedent(inspect.getsource(type(self)))).body[0]
        definition.body = [node for node in definition.body if getattr(node, "name", "") != "conditional_pf"]
        for node in ast.walk(definition):
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
                del node.body[0]
        return hashlib.sha256(ast.unparse(definition).encode()).hexdigest()[:12]

    def from_normal(self, u):
        return np.array([marginal.from_normal(v) for marginal, v in zip(self.inputs.values(), u.T, strict=True)]).T

    def fails(self, x, generator):
        """Whether one new run at each point fails."""
        y = self.simulate(x, generator)
        return y >= self.above if self.below is None else y <= self.below


class KnownDistribution(Case):
    """A case that defines ``distribution(x)``, a SciPy distribution of the response at each point, and no more."""

    def simulate(self, x, generator):
        return self.distribution(x).rvs(size=len(x), random_state=generator).astype(float)

    def conditional_pf(self, x):
        if self.below is not None:
            return self.distribution(x).cdf(self.below)
        return self.distribution(x).sf(np.nextafter(self.above, -np.inf))  # a count fails at the threshold too
