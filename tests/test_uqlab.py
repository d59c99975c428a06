"""The manual's R-S example has β = 3, at u = (-2.4, 1.8)."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import torchrel as tr
from torchrel.uqlab import sessions

EXACT = stats.norm.cdf(-3)
R, S = ({"Name": name, "Type": "Gaussian", "Moments": moments} for name, moments in [("R", [5, 0.8]), ("S", [2, 0.6])])


def difference(x, factor=1):
    return x[:, 0] - factor * x[:, 1]


@pytest.fixture
def uq():
    session = sessions.cloud(host="unused", token="unused")
    session.reset()
    session.cli.rng(0, "twister")
    session.cli.createModel({"Type": "Model", "mString": "X(:,1) - X(:,2)", "isVectorized": 1})
    session.cli.createInput({"Marginals": [R, S]})
    yield session.cli
    pyplot.close("all")


def analysis(uq, method, **options):
    return uq.createAnalysis({"Type": "Reliability", "Method": method, **options})


def test_form_and_sorm(uq, capsys):
    made = analysis(uq, "SORM", FORM={"Algorithm": "HLRF", "StartingPoint": [1, 1]}, Gradient={"h": 0.001})
    found = made["Results"]
    assert [found[key] for key in ("Pf", "PfFORM", "PfSORM", "PfSORMBreitung")] == pytest.approx([EXACT] * 4, rel=1e-5)
    assert found["Ustar"] + found["Xstar"] + found["Importance"] == pytest.approx([-2.4, 1.8, 3.08, 3.08, 0.64, 0.36])
    assert found["History"]["OriginValue"] == pytest.approx(3)
    uq.print(first := analysis(uq, "FORM"))
    assert "BetaHL 3.0000 ModelEvaluations" in " ".join(capsys.readouterr().out.split())
    assert "FORM iterates" in [ax.get_title() for ax in uq.display(first)[0].axes]
    for given in ({"IS": {"FORM": first}}, {"FORM": first}):
        assert analysis(uq, "IS", **given)["Results"]["ModelEvaluations"] == 1000


WIDE = {"Marginals": [{"Type": "Gaussian", "Parameters": [3.1, 0.8]}, {"Type": "Gaussian", "Parameters": [3.1, 0.6]}]}


@pytest.mark.parametrize(
    ("method", "options", "history"),
    [
        ("MCS", {}, "Pf CoV Conf X U G"),
        ("MCS", {"Simulation": {"TargetCoV": 0.05, "BatchSize": 1e4}, "SaveEvaluations": False}, "Pf CoV Conf"),
        ("IS", {}, "Pf CoV Conf X U G"),
        ("IS", {"IS": {"Instrumental": WIDE}}, "Pf CoV Conf X U G"),
        ("Subset", {"SubsetSim": {"p0": 0.2}}, "delta2 q X U G Pfcond gamma"),
        ("AKMCS", {}, "Pf PfLower PfUpper NSamples NInit X U G"),
        ("SSER", {}, "Pf Beta CoV X U G"),
    ],
)
def test_the_sampling_methods(uq, capsys, method, options, history):
    made = analysis(uq, method, **options | {"Simulation": options.get("Simulation", {}) | {"Alpha": 0.002}})
    found = made["Results"]
    assert found["PfCI"][0] < EXACT < found["PfCI"][1] < 10 * EXACT
    assert found["BetaCI"][0] < found["Beta"] < found["BetaCI"][1]
    assert set(found["History"]) == set(history.split())
    uq.print(made)
    assert f"{found['Pf']:.4e}" in capsys.readouterr().out
    assert len(uq.display(made)[0].axes) >= 2


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("Kriging", {"Kriging": {"Trend": {"Type": "ordinary"}}, "Convergence": "stopPf", "MaxAddedED": 100}),
        ("PCK", {"MetaModel": "PCK", "PCK": {"Kriging": {"Corr": {"Family": "Gaussian"}}}, "LearningFunction": "EFF"}),
    ],
)
def test_a_given_design_and_the_surrogate(uq, key, options):
    x = uq.getSample(N=10, Method="LHS")
    options = options | {"IExpDesign": {"X": x.tolist(), "G": (6 - difference(x)).tolist()}}
    made = analysis(uq, "AKMCS", AKMCS=options, LimitState={"Threshold": 6, "CompOp": ">="})
    assert made["Results"]["Beta"] == pytest.approx(3, abs=0.1)
    surrogate = uq.extractFromAnalysis(parentName=made["Name"], objPath=f"Results.{key}")
    assert uq.evalModel(surrogate, [[6, 1]]).tolist() == [[pytest.approx(5, abs=0.01)]]


@pytest.mark.parametrize("method", ["FORM", "SSER"])
def test_vector_outputs_and_constants(uq, method):
    uq.createModel({"mString": "[X(:,1) - X(:,3), X(:,2).*X(:,1) - X(:,3) - P(1)]", "Parameters": [1]})
    uq.createInput({"Marginals": [R, {"Type": "Uniform", "Parameters": [1, 1]}, S]})
    made = analysis(uq, method)
    assert made["Results"]["Pf"] == pytest.approx(stats.norm.cdf([-3, -2]), rel=0.1)
    assert method != "FORM" or made["Results"]["Ustar"][1] == pytest.approx([-1.6, 0, 1.2], abs=1e-6)
    assert len(uq.display(made, [1, 2])) == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"mString": "-X(:,1).^2 + 1./X(:,2) + 2.^-1;"}, -9 + 0.5 + 0.5),
        ({"mString": "X(:,1)^(X(:,2)^2) + (X(:,1)^2)^3"}, 81 + 729),
        ({"ModelFun": "test_uqlab.difference"}, 1),
        ({"ModelFun": "test_uqlab.difference", "Parameters": 2, "isVectorized": 0}, -1),
    ],
)
def test_models(uq, options, expected):
    assert uq.evalModel(uq.createModel(options), [[3, 2]]).tolist() == [[expected]]


@pytest.mark.parametrize(
    ("kind", "parameters", "law"),
    [
        ("lognormal", [1, 0.3], stats.lognorm(0.3, scale=np.e)),
        ("Gumbel", [1, 2], stats.gumbel_r(1, 2)),
        ("GumbelMin", [1, 2], stats.gumbel_l(1, 2)),
        ("Logistic", [1, 2], stats.logistic(1, 2)),
        ("Laplace", [1, 2], stats.laplace(1, 2)),
        ("Weibull", [3, 2], stats.weibull_min(2, scale=3)),
        ("Gamma", [4, 3], stats.gamma(3, scale=0.25)),
        ("Beta", [2, 3, 1, 5], stats.beta(2, 3, 1, 4)),
        ("Exponential", [4], stats.expon(scale=0.25)),
        ("Rayleigh", [2], stats.rayleigh(scale=2)),
        ("Triangular", [1, 5, 2], stats.triang(0.25, 1, 4)),
    ],
)
def test_parameters_follow_the_conventions(uq, kind, parameters, law):
    uq.createInput({"Marginals": {"Type": kind, "Parameters": parameters}})
    uq.createModel({"mString": "X"})
    assert analysis(uq, "FORM", LimitState={"Threshold": law.ppf(0.1)})["Results"]["Pf"] == pytest.approx(0.1, rel=1e-3)


def test_a_copula(uq):
    uq.createInput({"Marginals": [R, S], "Copula": {"Type": "Gaussian", "RankCorr": [[1, 0.5], [0.5, 1]]}})
    variance = 1 - 0.96 * 2 * np.sin(np.pi / 12)
    assert analysis(uq, "FORM")["Results"]["BetaHL"] == pytest.approx(3 / variance**0.5)


def test_what_is_not_supported_is_refused_by_name(uq):
    uq.createModel({"mString": "sqrt(-X(:,1))"})  # any run would be another error
    for call, message in [
        (lambda: analysis(uq, "ALR"), "'ALR'"),
        (lambda: analysis(uq, "MCS", Simulation={"Seed": 1}), r"\['Simulation'\]\['Seed'\]"),
        (lambda: analysis(uq, "AKMCS", AKMCS={"Kriging": {"Optim": {}}}), r"\['Kriging'\]\['Optim'\]"),
        (lambda: uq.createModel({"mFile": "f"}), "'mFile'"),
        (lambda: uq.createModel({"mString": "X(:,1)^2^3"}), "power of a power"),
        (lambda: uq.createInput({"Marginals": [R | {"Type": "KS"}]}), "'KS'"),
    ]:
        with pytest.raises(tr.InputError, match=message):
            call()
