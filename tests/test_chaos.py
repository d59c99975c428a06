import math
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from toys import tensor

import torchrel as tr
from torchrel.chaos.lars import adaptive_lars, hybrid_lars, lars_order
from torchrel.chaos.polynomials import basis, highest_degrees, recurrence, univariate
from torchrel.chaos.truncation import truncated


def polynomials(law, degree):
    nodes, weights = law.rule()
    coefficients = recurrence(nodes[None], weights, degree)
    return lambda x: univariate(tensor(x).reshape(-1, 1), coefficients)[0].numpy()


@pytest.mark.parametrize(
    ("law", "classical"),
    [
        (
            tr.Normal(mean=0, std=1),
            lambda k, x: special.eval_hermitenorm(k, x) / math.sqrt(math.factorial(k)),
        ),
        (tr.Uniform(lower=-1, upper=1), lambda k, x: special.eval_legendre(k, x) * math.sqrt(2 * k + 1)),
        (tr.Exponential(rate=1), lambda k, x: special.eval_laguerre(k, x) * (-1) ** k),
    ],
)
def test_classical_families_come_out(law, classical):
    x = np.linspace(0, 1, 7)
    np.testing.assert_allclose(polynomials(law, 12)(x), [classical(k, x) for k in range(13)], atol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_orthonormal_for_a_truncated_law_in_any_unit(unit):
    psi = polynomials(tr.Weibull(shape=2, scale=11 * unit, bounds=(4 * unit, 25 * unit)), 8)
    law = stats.truncweibull_min(2, 4 / 11, 25 / 11, scale=11)
    gram = integrate.quad_vec(lambda x: psi(x * unit) @ psi(x * unit).T * law.pdf(x), 4, 25)[0]
    np.testing.assert_allclose(gram, np.eye(9), atol=1e-8)


def test_few_distinct_values_cap_the_degree():
    nodes = tensor([[0, 1, 5, 1, 0, 5], [2, 2, 2, 2, 2, 2]])
    assert highest_degrees(recurrence(nodes, tensor([1 / 6] * 6), 6)) == [2, 0]


@given(
    caps=st.lists(st.integers(0, 5), min_size=1, max_size=4),
    degree=st.integers(0, 5),
    q=st.sampled_from([0.4, 0.5, 0.75, 1]),
)
def test_truncation_equals_the_filtered_grid(caps, degree, q):
    grid = product(*(range(cap + 1) for cap in caps))
    expected = [index for index in grid if sum(k**q for k in index) <= degree**q + 1e-12]
    assert sorted(truncated(tuple(caps), degree, q)) == expected


def test_truncation_in_many_dimensions():
    assert len(truncated((9,) * 20, 3)) == math.comb(23, 3)
    assert len(truncated((9,) * 100, 3, 0.5)) == 301
    assert truncated((9,) * 100, 9, 1.0, 1000) is None


@pytest.mark.parametrize("seed", range(5))
def test_lars_order_equals_the_limit_of_small_equiangular_steps(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((40, 6)) @ (np.eye(6) + 0.4 * rng.standard_normal((6, 6)))
    matrix /= np.linalg.norm(matrix, axis=0)
    residual = rng.standard_normal(40)
    residual /= np.linalg.norm(residual)
    found = lars_order(matrix.T @ matrix, matrix.T @ residual, 6)
    active = [int(np.abs(matrix.T @ residual).argmax())]
    while len(active) < 6:
        residual -= 2e-3 * matrix[:, active] @ np.linalg.lstsq(matrix[:, active], residual)[0]
        correlation = np.abs(matrix.T @ residual)
        active += [
            int(j) for j in np.argsort(-correlation) if j not in active and correlation[j] >= correlation[active[0]]
        ][:1]
    assert found == active


def test_error_equals_refitting_without_each_row():
    rng, n = np.random.default_rng(0), 40
    matrix = np.column_stack([np.ones(n), rng.standard_normal((n, 8))])
    y = matrix[:, 3] - 2 * matrix[:, 6] + 0.3 * rng.standard_normal(n)
    fit = hybrid_lars(tensor(matrix), tensor(y))
    kept = matrix[:, fit.columns]
    misses = [y[i] - kept[i] @ np.linalg.lstsq(np.delete(kept, i, 0), np.delete(y, i))[0] for i in range(n)]
    correction = n / (n - len(fit.columns)) * (1 + np.trace(np.linalg.inv(kept.T @ kept)))
    assert {0, 3, 6} <= set(fit.columns)
    assert fit.error == pytest.approx(np.mean(np.square(misses)) * correction)


def test_repeated_columns_are_passed_over():
    x = torch.linspace(-1, 1, 30, dtype=torch.float64)
    fit = hybrid_lars(torch.stack([x**0, x, 2 * x, x**0, x**2], 1), 1 + x + x**2)
    assert len(fit.columns) == 3
    torch.testing.assert_close(fit.fitted, 1 + x + x**2)


def test_recovers_a_sparse_expansion_with_its_degree_and_q_norm():
    law = tr.Uniform(lower=-1, upper=1)
    x = tr.Inputs(dict.fromkeys("abcd", law)).sample(150, design="lhs", seed=0)
    nodes, weights = law.rule()
    coefficients = recurrence(nodes.expand(4, -1), weights, 8)
    truth = {(0, 0, 0, 0): 1.0, (1, 0, 0, 0): 2.0, (0, 2, 0, 0): 0.7, (0, 0, 4, 0): -1.0, (0, 1, 0, 1): 0.5}
    y = basis(x, coefficients, torch.tensor(list(truth))) @ tensor(list(truth.values()))
    found = adaptive_lars(univariate(x, coefficients), y, (8,) * 4, range(9), (0.5, 1.0))
    assert (found.degree, found.q_norm) == (4, 0.5)
    assert dict(zip(found.terms, found.fit.coefficients.tolist(), strict=True)) == pytest.approx(truth)
