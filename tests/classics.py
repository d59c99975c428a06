"""Problems with known answers for the classical methods."""

from scipy.stats import norm

import torchrel as tr


def standard(formula, names="x", latent="", **failure):
    """A formula of standard normal variables, one for each letter. By default it fails at or below 0."""
    inputs, hidden = ({name: tr.Normal(mean=0, std=1) for name in letters} for letters in (names, latent))
    inputs = tr.Inputs(inputs)
    model = tr.Formula(formula, inputs, tr.Inputs(hidden) if hidden else None)
    return tr.Problem(inputs, model, **(failure if failure.keys() - {"system"} else {"below": 0, **failure}))


def of(formula, copula=None, **marginals):
    inputs = tr.Inputs(marginals, copula)
    return tr.Problem(inputs, tr.Formula(formula, inputs), below=0)


def r_s(**more):
    """β = 3."""
    return of("R - S", R=tr.Normal(mean=5, std=0.8), S=tr.Normal(mean=2, std=0.6), **more)


def never_fails():
    return of("r - s", r=tr.Uniform(lower=2, upper=3), s=tr.Uniform(lower=0, upper=1))


def counted(problem):
    """The problem with a NumPy model, and the list to which that adds the size of each batch."""
    sizes = []

    def model(x):
        sizes.append(len(x))
        return problem.model(problem.inputs.columns(x)).numpy()

    return tr.Problem(problem.inputs, tr.Simulator(model, takes="array"), below=0, system=problem.system), sizes


def agrees(result, exact):
    """Within four of its own standard errors, which are small enough to mean something."""
    return abs(result.pf - exact) <= 4 * result.cov * exact and result.cov < 0.35


def topics(result):
    return [warning.partition(":")[0] for warning in result.warnings]


tail = norm.sf
