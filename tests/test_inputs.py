import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from toys import tensor

import torchrel as tr

MARGINALS = {"a": tr.Gumbel(mean=5, std=1), "k": 2.0, "b": stats.weibull_min(2)}


def matrix(rho):
    return [[1, 0, rho], [0, 1, 0], [rho, 0, 1]]


@pytest.mark.parametrize(("form", "measure"), [("spearman", stats.spearmanr), ("kendall", stats.kendalltau)])
def test_rank_correlation_is_met(form, measure):
    x = tr.Inputs(MARGINALS, tr.GaussianCopula(**{form: matrix(0.6)})).sample(2**14, design="sobol", seed=0)
    assert measure(x[:, 0], x[:, 2]).statistic == pytest.approx(0.6, abs=0.004)
    assert (x[:, 1] == 2).all()


@pytest.mark.parametrize("rho", [-0.7, 0.9999])
def test_maps_invert_each_other_and_differentiate(rho):
    inputs = tr.Inputs(MARGINALS, tr.GaussianCopula(matrix(rho)))
    u = tensor([[8, 0], [-8, 0], [0.3, -1.2], [0, 8]])
    torch.testing.assert_close(inputs.to_normal(inputs.from_normal(u)), u, atol=1e-8, rtol=0)
    assert torch.autograd.gradcheck(inputs.from_normal, u[2:3].clone().requires_grad_())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tr.GaussianCopula([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]), "not positive definite"),
        (lambda: tr.GaussianCopula([[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: tr.Inputs(MARGINALS, tr.GaussianCopula(np.eye(2))), "2 rows but there are 3"),
        (lambda: tr.Inputs(MARGINALS, tr.GaussianCopula(np.eye(3) * 0.5 + 0.5)), "'k' is constant"),
        (lambda: tr.Inputs({"a": tr.Empirical([1, 2]), "b": tr.Empirical([1, 2, 3])}), "differ in length"),
        (lambda: tr.Inputs(MARGINALS).sample(5, design="lsh"), "did you mean 'lhs'"),
        (lambda: tr.Inputs(MARGINALS).columns(np.zeros((4, 2))), "a column for each of a, k, b"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(tr.InputError, match=message):
        build()


@pytest.mark.parametrize("design", ["random", "lhs", "sobol", "halton"])
def test_designs_follow_the_law_and_the_seed_alone(design):
    inputs, state = tr.Inputs(MARGINALS), torch.get_rng_state()
    x = inputs.sample(1000, design=design, seed=1)
    test = stats.kstest(x[:, 2], MARGINALS["b"].cdf)
    assert test.pvalue > 1e-3 if design == "random" else test.statistic < 0.005
    assert abs(stats.spearmanr(x[:, 0], x[:, 2]).statistic) < 4 / 1000**0.5
    assert torch.equal(x, inputs.sample(1000, design=design, seed=1))
    assert not torch.equal(x, inputs.sample(1000, design=design, seed=2))
    assert torch.equal(state, torch.get_rng_state())


def test_latin_hypercube_has_one_point_in_each_stratum():
    x = tr.Inputs({name: tr.Uniform(lower=0, upper=50) for name in "abc"}).sample(50, design="lhs", seed=0)
    assert (torch.arange(50) == x.floor().sort(0).values.T).all()


@pytest.mark.parametrize(("joint", "pairs"), [(True, 4), (False, 16)])
def test_empirical_inputs_are_drawn_by_whole_rows(joint, pairs):
    inputs = tr.Inputs({"a": tr.Empirical([3, 1, 2, 4], joint=joint), "b": tr.Empirical([9, 1, 4, 16], joint=joint)})
    x = inputs.sample(400, design="lhs", seed=0)
    assert len(x.unique(dim=0)) == pairs
    assert x[:, 0].unique(return_counts=True)[1].tolist() == [100] * 4
    assert torch.equal(x[:, 0] ** 2, x[:, 1]) == joint


def test_data_frames_are_read_by_name():
    scaling = pd.DataFrame({"b": [1.0], "other": ["text"], "a": [3.0], "k": [2]})
    assert tr.Inputs(MARGINALS).columns(scaling).tolist() == [[3, 2, 1]]
