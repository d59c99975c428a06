"""The published fitting procedures in plain NumPy and SciPy, sharing no code with torchrel.

They are vectorised, have analytic gradients, skip repeated truncations, and stop raising the degree after
one step without gain. Each ``fit_*`` returns a model with ``log_density(x, y)``.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import linalg, optimize, special

Q_NORMS = (0.7, 0.8, 0.9, 1.0)


def truncations(dim, degree):
    grid = np.array(list(product(range(degree + 1), repeat=dim)))
    sets = [grid[(grid**q).sum(1) <= degree**q + 1e-9] for q in Q_NORMS]
    return list({len(indices): indices for indices in sets}.values())


class Basis:
    """Products of univariate polynomials that are orthonormal on the sample."""

    def __init__(self, x, degree):
        self.mean, self.std, self.degree = x.mean(0), x.std(0), degree
        self.maps = [linalg.inv(np.linalg.qr(v, "r")) * len(x) ** 0.5 for v in self.powers(x)]
        self.maps = [m * np.sign(m.diagonal()) for m in self.maps]

    def powers(self, x):
        return [np.vander(column, self.degree + 1, increasing=True) for column in ((x - self.mean) / self.std).T]

    def __call__(self, x, indices):
        return np.prod([(v @ m)[:, k] for v, m, k in zip(self.powers(x), self.maps, indices.T, strict=True)], 0)


def hybrid_lars(matrix, y, weights):
    """The columns of least leave-one-out error along the LARS path, their coefficients, and that error."""
    root = np.sqrt(weights / weights.mean())
    matrix, y, n = matrix * root[:, None], y * root, len(y)
    columns = matrix[:, 1:] - np.outer(root, root @ matrix[:, 1:]) / n
    columns /= np.linalg.norm(columns, axis=0)
    gram, correlation, active = columns.T @ columns, y @ columns, []
    following = np.abs(correlation).argmax() if len(gram) else None
    while len(active) < min(len(gram), n // 2):
        active.append(following)
        slope = gram[:, active] @ np.linalg.solve(gram[np.ix_(active, active)], np.sign(correlation[active]))
        level = abs(correlation[active[0]])
        with np.errstate(all="ignore"):
            steps = np.array([(level - correlation) / (1 - slope), (level + correlation) / (1 + slope)])
        steps[:, active] = np.inf
        steps = np.where(steps > 0, steps, np.inf).min(0)
        following = steps.argmin()
        correlation = correlation - min(steps[following], level) * slope
    order = [0, *(j + 1 for j in active)]
    q, r = np.linalg.qr(matrix[:, order])
    errors = (((y[:, None] - np.cumsum(q * (y @ q), 1)) / (1 - np.cumsum(q**2, 1))) ** 2).mean(0)
    errors *= n / (n - np.arange(1, len(order) + 1)) * (1 + np.cumsum((linalg.inv(r) ** 2).sum(0)))
    size = errors.argmin() + 1
    return order[:size], linalg.solve_triangular(r[:size, :size], (y @ q)[:size]), errors[size - 1]


def adaptive_lars(basis, x, y, weights):
    best = (np.inf,)
    for degree in range(1, basis.degree + 1):
        before = best
        for indices in truncations(x.shape[1], degree):
            kept, coefficients, error = hybrid_lars(basis(x, indices), y, weights)
            best = (error, indices[kept], coefficients) if error < best[0] else best
        if best is before:
            break
    return best[1:]


def lambda_density(y, location, log_rate, a, b):
    """The generalised lambda log density, and its gradient in the four parameters."""
    w, low, high = (y - location) * np.exp(log_rate), np.zeros_like(y), np.ones_like(y)
    for _ in range(40):
        u = (low + high) / 2
        above = (u**a - 1) / a - ((1 - u) ** b - 1) / b > w
        low, high = np.where(above, low, u), np.where(above, u, high)
    v = 1 - u
    slope = u ** (a - 1) + v ** (b - 1)
    pull = ((a - 1) * u ** (a - 2) - (b - 1) * v ** (b - 2)) / slope**2
    gradient = [
        pull * np.exp(log_rate),
        1 - pull * w,
        pull * (u**a * np.log(u) / a - (u**a - 1) / a**2) - u ** (a - 1) * np.log(u) / slope,
        -pull * (v**b * np.log(v) / b - (v**b - 1) / b**2) - v ** (b - 1) * np.log(v) / slope,
    ]
    return np.where((low > 0) & (high < 1), log_rate - np.log(slope), -np.inf), gradient


@dataclass
class GLaM:
    basis: Basis
    scale: float
    indices: list
    coefficients: list

    def log_density(self, x, y):
        lambdas = [self.basis(x, i) @ c for i, c in zip(self.indices, self.coefficients, strict=True)]
        return lambda_density(y / self.scale, *lambdas)[0] - np.log(self.scale)

    def trained(self, x, y):
        """The model of greatest likelihood from this start, and its BIC."""
        matrices, cuts = (
            [self.basis(x, i) for i in self.indices],
            np.cumsum([len(i) for i in self.indices])[:-1],
        )

        def objective(theta):
            with np.errstate(all="ignore"):
                value, gradient = lambda_density(y / self.scale, *map(np.matmul, matrices, np.split(theta, cuts)))
            if not np.isfinite(value.sum()):
                return 1e10, np.zeros_like(theta)
            return -value.sum(), -np.concatenate(list(map(np.matmul, gradient, matrices)))

        start = np.concatenate(self.coefficients)
        while objective(start)[0] == 1e10:  # shrink the shapes until every run is inside the support
            start[cuts[1] :] /= 2
        found = optimize.minimize(
            objective, start, jac=True, method="trust-constr", options={"gtol": 1e-3, "xtol": 1e-6}
        )
        return GLaM(self.basis, self.scale, self.indices, np.split(found.x, cuts)), 2 * found.fun + len(start) * np.log(
            len(y)
        )


def fit_glam(x, y, degree, shape_degree=2):
    basis, scale, weights = Basis(x, degree), y.std(), np.ones_like(y)
    for _ in range(5):  # feasible generalised least squares
        mean_indices, mean = adaptive_lars(basis, x, y / scale, weights)
        squares = (y / scale - basis(x, mean_indices) @ mean) ** 2
        spread_indices, spread = adaptive_lars(basis, x, np.log(squares), np.ones_like(y))
        weights = np.exp(-basis(x, spread_indices) @ spread)
    rate = -spread / 2
    rate[0] += np.log(1.46) - np.log(np.mean(squares * weights)) / 2
    indices, shape = [mean_indices, spread_indices, mean_indices[:1], mean_indices[:1]], np.array([0.14])
    best, bic = GLaM(basis, scale, indices, [mean, rate, shape, shape]).trained(x, y)
    for slot in (2, 3):
        for p in range(1, shape_degree + 1):
            before = best
            for terms in truncations(x.shape[1], p):
                known = dict(zip(map(tuple, before.indices[slot]), before.coefficients[slot], strict=True))
                indices, start = list(before.indices), list(before.coefficients)
                indices[slot], start[slot] = terms, np.array([known.get(tuple(term), 0.0) for term in terms])
                trial, trial_bic = GLaM(basis, scale, indices, start).trained(x, y)
                best, bic = (trial, trial_bic) if trial_bic < bic else (best, bic)
            if best is before:
                break
    return best


def latent_rule(latent, count, degrees):
    """The latent polynomial of each term at the Gauss nodes (terms, nodes), and the weights."""
    k = np.arange(degrees.max() + 1)
    if latent == "normal":
        z, weights = special.roots_hermitenorm(count)
        values = hermite_e.hermevander(z, k[-1]) / np.sqrt(special.factorial(k))
    else:
        z, weights = special.roots_legendre(count)
        values = legendre.legvander(z, k[-1]) * np.sqrt(2 * k + 1)
    return values.T[degrees], weights / weights.sum()


def mixture_density(coefficients, matrix, y, sigma, nodes, weights):
    """The SPCE log density of each run, and the gradient of their sum."""
    r = (y[:, None] - (matrix * coefficients) @ nodes) / sigma
    parts = weights * np.exp(-np.minimum(r * r / 2, 600))
    total = parts.sum(1)
    gradient = (matrix * ((parts * r) @ nodes.T) / total[:, None]).sum(0) / sigma
    return np.log(total / (sigma * np.sqrt(2 * np.pi))), gradient


@dataclass
class SPCE:
    basis: Basis
    scale: float
    indices: np.ndarray
    coefficients: np.ndarray
    sigma: float
    latent: str

    def log_density(self, x, y):
        rule, matrix = (
            latent_rule(self.latent, 1001, self.indices[:, -1]),
            self.basis(x, self.indices[:, :-1]),
        )
        return mixture_density(self.coefficients, matrix, y / self.scale, self.sigma, *rule)[0] - np.log(self.scale)

    def failure_probability(self, x, threshold):
        """The mean of s(x) over the points, with 100 nodes, in blocks that stay in cache."""
        nodes, weights = latent_rule(self.latent, 100, self.indices[:, -1])
        means = (
            (self.basis(rows, self.indices[:, :-1]) * self.coefficients) @ nodes for rows in np.array_split(x, 500)
        )
        return sum((special.ndtr((threshold / self.scale - m) / self.sigma) @ weights).sum() for m in means) / len(x)


def _descend(start, matrix, y, sigmas, rule):
    """The coefficients at each noise level, each fitted by BFGS from the last."""

    def objective(coefficients, sigma):
        value, gradient = mixture_density(coefficients, matrix, y, sigma, *rule)
        return -value.mean(), -gradient / len(y)

    for sigma in sigmas:
        start = optimize.minimize(objective, start, (sigma,), jac=True, method="BFGS", options={"gtol": 1e-4}).x
        yield start


def fit_spce(x, y, degree, rng):
    basis, scale, n = Basis(x, degree), y.std(), len(y)
    y, fold = y / scale, rng.permutation(n) % (10 if n <= 200 else 5 if n <= 1000 else 3)
    best = (-np.inf,)
    for p in range(1, degree + 1):
        before = best
        for latent, terms in product(("normal", "uniform"), truncations(x.shape[1] + 1, p)):
            plain, noisy = terms[terms[:, -1] == 0], terms[terms[:, -1] > 0]
            kept, mean, error = hybrid_lars(basis(x, plain[:, :-1]), y, np.ones(n))
            indices, direction = np.vstack([plain[kept], noisy]), rng.standard_normal(len(noisy))
            start = np.concatenate([mean, direction * np.sqrt(error) / np.linalg.norm(direction)])
            matrix, sigmas = basis(x, indices[:, :-1]), np.sqrt(error) * np.logspace(0, -1, 10)
            coarse, fine = (latent_rule(latent, count, indices[:, -1]) for count in (101, 1001))
            scores = np.zeros(10)
            for test in (fold == k for k in range(fold.max() + 1)):
                for k, coefficients in enumerate(_descend(start, matrix[~test], y[~test], sigmas, coarse)):
                    scores[k] += mixture_density(coefficients, matrix[test], y[test], sigmas[k], *fine)[0].sum()
            if scores.max() > best[0]:
                best = (scores.max(), latent, indices, start, sigmas[: scores.argmax() + 1])
        if best is before:
            break
    _, latent, indices, start, sigmas = best
    *_, coefficients = _descend(start, basis(x, indices[:, :-1]), y, sigmas, latent_rule(latent, 101, indices[:, -1]))
    return SPCE(basis, scale, indices, coefficients, sigmas[-1], latent)
