"""The public names. Everything else in the package may change."""

from torchrel.config.study import benchmark, run
from torchrel.distributions.generalized_lambda import GeneralizedLambda
from torchrel.emulators.base import Emulator
from torchrel.emulators.polynomial.glam import GLaM
from torchrel.emulators.polynomial.spce import SPCE
from torchrel.errors import InputError, SimulatorError, TorchrelError
from torchrel.estimators.monte_carlo import mcs
from torchrel.inputs.closed_form import (
    Exponential,
    Gumbel,
    GumbelMin,
    Laplace,
    Logistic,
    Lognormal,
    Normal,
    Rayleigh,
    Triangular,
    Uniform,
    Weibull,
)
from torchrel.inputs.copula import GaussianCopula
from torchrel.inputs.discrete import Constant, Empirical
from torchrel.inputs.joint import Inputs
from torchrel.inputs.scipy_backed import Beta, Gamma, SciPy, Student
from torchrel.problem import Problem
from torchrel.result import Result
from torchrel.simulators.formula import Formula
from torchrel.simulators.function import Simulator
from torchrel.simulators.table import Table
from torchrel.storage.models import load, save
from torchrel.studies.emulate import emulate
from torchrel.studies.exceedance import exceedance_curve, failure_level
from torchrel.studies.probability import failure_probability

__all__ = [
    "SPCE",
    "Beta",
    "Constant",
    "Empirical",
    "Emulator",
    "Exponential",
    "Formula",
    "GLaM",
    "Gamma",
    "GaussianCopula",
    "GeneralizedLambda",
    "Gumbel",
    "GumbelMin",
    "InputError",
    "Inputs",
    "Laplace",
    "Logistic",
    "Lognormal",
    "Normal",
    "Problem",
    "Rayleigh",
    "Result",
    "SciPy",
    "Simulator",
    "SimulatorError",
    "Student",
    "Table",
    "TorchrelError",
    "Triangular",
    "Uniform",
    "Weibull",
    "benchmark",
    "emulate",
    "exceedance_curve",
    "failure_level",
    "failure_probability",
    "load",
    "mcs",
    "run",
    "save",
]
