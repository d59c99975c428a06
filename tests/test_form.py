import math

import numpy as np
import pytest
import torch
from classics import counted, never_fails, of, r_s, standard, tail, topics
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import torchrel as tr

both = pytest.mark.parametrize("method", [tr.form, tr.sorm])


@pytest.mark.parametrize("algorithm", ["sqp", "ihlrf", "hlrf"])
@pytest.mark.parametrize(("gradient", "most"), [("auto", 8), ("forward", 8), ("backward", 8), ("centred", 12)])
def test_the_manuals_r_s_figures(algorithm, gradient, most):
    result = tr.form(r_s(), algorithm=algorithm, gradient=gradient)
    (point,) = result.details.design_points
    assert result.beta == pytest.approx(3)
    assert result.pf == pytest.approx(1.349898e-3)
    assert point.u == pytest.approx((-2.4, 1.8))
    assert point.x == pytest.approx({"R": 3.08, "S": 3.08})
    assert point.importance == pytest.approx({"R": 0.64, "S": 0.36})
    assert result.converged
    assert not result.warnings
    assert result.ci is None
    assert result.n_evaluations <= most + 2 * (algorithm == "hlrf")
    assert result.details.origin_margin == pytest.approx((3,))
    assert result.history[-1]["beta"] == pytest.approx(3)


@given(
    slopes=st.lists(st.floats(-3, 3).filter(lambda v: abs(v) > 0.01), min_size=3, max_size=3),
    beta=st.floats(-8, 8),
    exponent=st.integers(-12, 12),
    side=st.sampled_from(["below", "above"]),
)
def test_any_plane_in_any_unit_is_exact(slopes, beta, exponent, side):
    unit = 10.0**exponent * (1 if side == "below" else -1)
    plane = " + ".join(f"{slope} * {name}" for slope, name in zip(slopes, "abc", strict=True))
    result = tr.form(standard(f"{unit} * ({plane})", "abc", **{side: -unit * beta * math.hypot(*slopes)}))
    assert result.converged
    assert result.pf == pytest.approx(tail(beta), rel=1e-6)


@both
def test_a_pf_of_1e_minus_19(method):
    assert method(standard("9 - x")).pf == pytest.approx(1.1286e-19, rel=1e-4, abs=0)


@pytest.mark.parametrize("gradient", ["auto", "forward", "centred"])
def test_a_zero_gradient_at_the_start_gives_both_design_points(gradient):
    result = tr.form(standard("3 - a * b", "ab"), gradient=gradient)
    assert result.converged
    assert result.beta == pytest.approx(math.sqrt(6), abs=1e-4)
    found = sorted(point.u for point in result.details.design_points)
    np.testing.assert_allclose(found, math.sqrt(3) * np.array([[-1, -1], [1, 1]]), atol=5e-3)
    assert "Several design points" in topics(result)
    assert result.details.pf_union == pytest.approx(2 * tail(math.sqrt(6)), rel=1e-3)


@pytest.mark.parametrize("algorithm", ["sqp", "ihlrf", "hlrf"])
@pytest.mark.parametrize("gradient", ["auto", "forward"])
def test_the_search_does_not_stop_at_a_saddle(algorithm, gradient):
    """The axis meets this parabola at a distance of 4, and its nearest points are at √12."""
    result = tr.form(standard("4 - a - b**2 / 4", "ab"), algorithm=algorithm, gradient=gradient)
    assert result.converged
    assert result.beta == pytest.approx(math.sqrt(12), abs=1e-3)
    assert len(result.details.design_points) == 2


def test_a_curved_surface_with_other_marginals_agrees_with_scipy():
    r, s = stats.weibull_min(6, scale=10), stats.gumbel_r(3, 0.5)
    best = minimize_scalar(lambda x: stats.norm.ppf(r.cdf(x)) ** 2 + stats.norm.isf(s.sf(x)) ** 2, bounds=(3, 9))
    result = tr.form(of("r - s", r=r, k=7.0, s=s))
    assert result.beta == pytest.approx(math.sqrt(best.fun), abs=1e-5)
    assert result.details.design_points[0].x == pytest.approx({"r": best.x, "k": 7, "s": best.x}, rel=1e-3)
    assert len(result.details.design_points[0].u) == 2
    assert result.details.design_points[0].importance["k"] == 0


def test_importance_under_a_copula_does_not_depend_on_the_order_of_the_inputs():
    law, copula = tr.Normal(mean=0, std=1), tr.GaussianCopula([[1, 0.7], [0.7, 1]])
    result = tr.form(of("5 - a - b", copula, a=law, b=law))
    assert result.beta == pytest.approx(5 / math.sqrt(3.4))
    assert result.details.design_points[0].importance == pytest.approx({"a": 0.5, "b": 0.5})


def test_several_starts_share_batches_and_find_every_branch():
    problem, sizes = counted(standard("min(3 - a, 3.2 + a, 3.4 - b, 3.6 + b)", "ab"))
    result = tr.form(problem, starts=16)
    assert [point.beta for point in result.details.design_points] == pytest.approx([3, 3.2, 3.4, 3.6], abs=1e-4)
    assert result.details.pf_union == pytest.approx(
        1 - (1 - tail([3, 3.2]).sum()) * (1 - tail([3.4, 3.6]).sum()), rel=1e-3
    )
    assert sum(sizes) == result.n_evaluations > 5 * len(sizes)


@pytest.mark.parametrize("start", [[0.0, 2.5], {"b": 2.5}])
def test_a_start_leads_to_its_own_branch(start):
    result = tr.form(standard("min(3.5 - a, 2 * (3 - b))", "ab"), start=start)
    assert result.beta == pytest.approx(3)
    assert result.details.iterates[0].u == pytest.approx((0, 2.5))


@both
def test_no_failure_is_a_status(method):
    result = method(never_fails())
    assert not result.converged
    assert topics(result) == ["No failure found"]
    assert result.n_evaluations < 300


@both
@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"budget": 6}])
def test_a_limit_is_not_convergence(method, limit):
    result = method(standard("exp(2 - a) + b**2 / 9 + b - 0.3", "ab"), gradient="forward", **limit)
    assert not result.converged
    assert topics(result) == ["Unfinished search"]
    assert result.n_evaluations <= limit.get("budget", 50)


@both
@pytest.mark.parametrize("gradient", ["auto", "forward"])
@pytest.mark.parametrize("noise", ["z / 2", "z / 1000", "max(x - 1, 0) * z"])
def test_a_model_that_is_not_repeatable_is_refused(method, gradient, noise):
    with pytest.raises(tr.InputError, match="not repeatable"):
        method(standard(f"3 - x + {noise}", latent="z"), gradient=gradient)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x[:, 0] - x[:, 1].detach(),
        lambda x: torch.from_numpy(x.numpy() @ [1, -1]),
        lambda x: np.asarray(x) @ [1, -1],
        lambda x: torch.tensor([float(r - s) for r, s in x], dtype=torch.float64),
    ],
)
def test_a_model_that_breaks_autograd_falls_back_on_differences(model):
    problem = tr.Problem(r_s().inputs, model, below=0)
    result = tr.form(problem)
    assert result.beta == pytest.approx(3)
    assert result.details.gradient == "forward"
    with pytest.raises(tr.InputError, match="autograd"):
        tr.form(problem, gradient="autograd")


@pytest.mark.parametrize("gradient", ["auto", "forward"])
def test_sorm_on_a_paraboloid(gradient):
    result = tr.sorm(standard("3 - a + 0.1 * b**2 - 0.02 * c**2", "abc"), gradient=gradient)
    kappa, details = np.array([-0.04, 0.2]), result.details
    assert details.curvatures == pytest.approx(kappa, abs=1e-4)
    assert details.pf_form == pytest.approx(tail(3), rel=1e-4)
    assert details.pf_breitung == pytest.approx(tail(3) / np.sqrt(1 + 3 * kappa).prod(), rel=1e-3)
    assert result.pf == pytest.approx(tail(3) / np.sqrt(1 + stats.norm.pdf(3) / tail(3) * kappa).prod(), rel=1e-3)
    assert result.converged
    assert details.n_form_evaluations < result.n_evaluations


@pytest.mark.parametrize("sign", [1, -1])
def test_sorm_is_near_the_exact_value_whether_or_not_the_origin_fails(sign):
    exact = quad(lambda b: stats.norm.pdf(b) * tail(3 + 0.1 * b * b), -9, 9)[0]
    pf = tr.sorm(standard(f"{sign} * (3 - a + 0.1 * b**2)", "ab")).pf
    assert (pf if sign > 0 else 1 - pf) == pytest.approx(exact, rel=0.01)


def test_a_margin_that_levels_off_on_the_surface_has_no_curvature():
    result = tr.sorm(standard("(3 - 0.6 * a - 0.8 * b)**3", "ab"))
    assert result.pf == pytest.approx(tail(3), rel=0.02)
    assert "Too curved" in topics(result)


def test_strong_curvature_is_flagged():
    assert topics(tr.form(standard("3 - a + b**2", "ab"))) == ["Curved surface"]
    sphere = tr.sorm(standard("9 - a**2 - b**2", "ab"))
    assert not sphere.converged
    assert "Too curved" in topics(sphere)


@both
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_systems_of_planes_equal_the_bivariate_normal(method, system):
    problem, sizes = counted(standard(["2 - a", "1e6 * (2.5 - 0.6 * a - 0.8 * b)"], "ab", system=system))
    result = method(problem)
    joint = quad(lambda a: stats.norm.pdf(a) * tail((2.5 - 0.6 * a) / 0.8), 2, 9)[0]
    assert result.pf == pytest.approx(joint if system == "parallel" else tail([2, 2.5]).sum() - joint, rel=1e-3)
    assert [part.beta for part in result.outputs] == pytest.approx([2, 2.5])
    assert result.converged
    assert result.n_evaluations == sum(sizes)


def test_outputs_share_their_runs():
    alone, twice = (tr.form(standard(["exp(2 - a) + b - 0.3"] * k, "ab"), gradient="forward") for k in (1, 2))
    assert twice.n_evaluations <= alone.n_evaluations + 1
    assert twice.pf == pytest.approx(alone.pf)


def test_an_output_that_cannot_fail_is_named_and_the_system_still_answered():
    result = tr.form(standard(["3 - x", "1 + x**2"]))
    assert result.pf == pytest.approx(tail(3))
    assert "(Output 1.)" in result.warnings[0]


def test_an_empirical_input_has_no_gradient():
    with pytest.raises(tr.InputError, match="'a' is empirical"):
        tr.form(of("a", a=tr.Empirical([1.0, 2.0, -1.0])))


@both
@pytest.mark.parametrize("gradient", ["auto", "forward"])
@pytest.mark.parametrize("scale", ["1e160", "1e300", "1e-160", "1e-290"])
def test_margins_whose_squares_are_out_of_range(method, gradient, scale):
    curved = "3 - a + 0.1 * b**2"
    result = method(standard(f"{scale} * ({curved})", "ab"), gradient=gradient)
    assert result.converged
    assert result.beta == pytest.approx(3 if method is tr.form else method(standard(curved, "ab")).beta, abs=1e-3)


@both
@pytest.mark.parametrize("gradient", ["auto", "forward"])
def test_a_check_run_outside_the_models_domain_is_set_aside(method, gradient):
    problem = of("Z - h**1.5", Z=tr.Normal(mean=38, std=2), h=tr.Normal(mean=5, std=1.5))
    best = minimize_scalar(lambda h: ((h - 5) / 1.5) ** 2 + ((h**1.5 - 38) / 2) ** 2, bounds=(5, 15))
    result = method(problem, gradient=gradient)
    assert result.details.design_points[0].beta == pytest.approx(math.sqrt(best.fun), abs=1e-4)
    assert (result.converged, topics(result), result.n_invalid) == (True, ["Probes set aside"], 0)


@pytest.mark.parametrize("algorithm", ["sqp", "ihlrf", "hlrf"])
@pytest.mark.parametrize(
    ("function", "takes"),
    [
        (lambda x: x[:, 0].sqrt(), "tensor"),
        (lambda x: [math.sqrt(a) for a in x[:, 0]], "array"),
        (lambda x: math.sqrt(x[0]), "point"),
    ],
)
def test_a_step_that_leaves_the_models_domain_is_shortened(function, takes, algorithm):
    problem = tr.Problem(tr.Inputs({"a": tr.Normal(mean=5, std=1)}), tr.Simulator(function, takes=takes), below=1)
    result = tr.form(problem, algorithm=algorithm, starts=3)
    assert result.converged
    assert result.pf == pytest.approx(tail(4), rel=1e-3)


def test_a_difference_at_the_edge_of_the_domain_takes_the_other_side():
    assert tr.form(standard("3 + x + 0 * sqrt(-x)"), gradient="forward").pf == pytest.approx(tail(3))


def test_the_runs_that_a_search_cannot_do_without_still_stop_it():
    with pytest.raises(tr.SimulatorError, match="run 0 at x=0"):
        tr.form(standard("3 + sqrt(x - 1)"))
    with pytest.raises(tr.InputError, match=r"needs a number where run 1 at x=-2"):
        tr.form(standard("3 - sqrt(x + 1)"), start=[-2.0])


@pytest.mark.parametrize(("on_error", "exact"), [("safe", tail(3)), ("failure", tail(3) + tail(2.8))])
def test_inputs_without_a_number_count_in_importance_sampling_as_the_rule_says(on_error, exact):
    inputs = tr.Inputs({"x": tr.Normal(mean=0, std=1)})
    problem = tr.Problem(inputs, tr.Formula("3 - x + 0 * sqrt(x + 2.8)", inputs, on_error=on_error), below=0)
    result = tr.importance(problem, seed=0, confidence=0.999)
    assert result.converged
    assert result.ci[0] < exact < result.ci[1]
    assert tr.form(problem).converged == (on_error == "safe")  # FORM leaves out what the rule would count
