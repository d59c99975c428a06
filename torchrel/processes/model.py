"""The GPyTorch model that holds the hyperparameters of a process."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchrel.chaos.terms import Terms
from torchrel.processes.library import gpytorch
from torchrel.state import Resizable, blank

# Length scales are in standard deviations of the inputs. They grow with the root of the dimension, as the distance
# between two points does: the search starts at 1.5 √d, and the prior's median is 2 √d.
_FIRST_LENGTH, _MEDIAN_LENGTH = 1.5, 2.0
# Of a log length scale. It is weak, but with few runs the likelihood alone can switch an input off.
_PRIOR_STD = 2.0
# A noise level starts at least this far inside its limits, in logits, so that it has a gradient.
_LOGIT_LIMITS = -40.0, 4.0


class PolynomialMean(gpytorch.means.Mean, Resizable):
    """A trend. Its coefficients have a flat prior, and are solved for and not trained."""

    _data_shaped = ("coefficients",)

    def __init__(self) -> None:
        super().__init__()
        self.terms, self.coefficients = Terms(), nn.Parameter(blank(0), requires_grad=False)

    def forward(self, z: Tensor) -> Tensor:
        return self.terms(z) @ self.coefficients


class Model(gpytorch.models.ExactGP):
    """y = trend(z) + f(z) + noise, where f has the covariance amplitude × kernel.

    It keeps no runs. Given some by ``set_train_data``, it predicts as any ``ExactGP`` does.

    Args:
        kernel: As :func:`prepared` returns it.
    """

    def __init__(self, kernel: gpytorch.kernels.Kernel) -> None:
        # The noise is a sigmoid between two limits, which makes its raw value a logarithm far from the upper one.
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Interval(0, 1))
        super().__init__(None, None, likelihood)
        self.mean_module = PolynomialMean()
        unconstrained = gpytorch.constraints.Positive(transform=None)  # the amplitude is solved for as well
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel, outputscale_constraint=unconstrained)
        self.double().eval()
        self.covar_module.raw_outputscale.data.fill_(1)

    def forward(self, z: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(z), self.covar_module(z))

    @property
    def kernel(self) -> gpytorch.kernels.Kernel:
        """Without the amplitude."""
        return self.covar_module.base_kernel

    @property
    def amplitude(self) -> Tensor:
        return self.covar_module.outputscale

    @property
    def noise_ratio(self) -> Tensor:
        """The noise variance over the amplitude."""
        return self.likelihood.noise[0] / self.amplitude

    @property
    def _noise_limits(self) -> gpytorch.constraints.Interval:
        return self.likelihood.noise_covar.raw_noise_constraint

    @torch.no_grad()
    def set_amplitude(self, amplitude: Tensor) -> None:
        """Change it, and keep the noise ratio."""
        for limit in self._noise_limits:
            limit.mul_(amplitude / self.amplitude)
        self.covar_module.raw_outputscale.copy_(amplitude)

    @torch.no_grad()
    def set_noise_ratio(self, ratio: Tensor, least: float, most: float) -> None:
        """Set it, and the limits that training keeps it within. Limits of zero mean no noise."""
        for limit, value in zip(self._noise_limits, (least, most), strict=True):
            limit.copy_(value * self.amplitude)
        share = ((ratio - least).clamp(min=least) / (most - least)).clamp(max=1) if most else torch.zeros_like(ratio)
        self.likelihood.raw_noise.copy_(share.logit().clamp(*_LOGIT_LIMITS))


def _log_lengthscale(kernel: gpytorch.kernels.Kernel) -> Tensor:
    return kernel.lengthscale.log()


@torch.no_grad()
def prepared(kernel: gpytorch.kernels.Kernel, dim: int) -> gpytorch.kernels.Kernel:
    """A float64 copy that is ready for training on ``dim`` standardised inputs.

    Positive hyperparameters move to a logarithmic scale, since they range over many orders of magnitude. Length scales
    get a start and a prior, unless they have their own.
    """
    kernel = copy.deepcopy(kernel).to("cpu", torch.float64)
    parts: list[Any] = [part for part in kernel.modules() if isinstance(part, gpytorch.kernels.Kernel)]
    for part in parts:
        if part.has_lengthscale and part.raw_lengthscale.requires_grad:
            is_positive = type(part.raw_lengthscale_constraint) is gpytorch.constraints.Positive
            if is_positive and not part.raw_lengthscale.any():  # as GPyTorch made it
                part.lengthscale = torch.full_like(part.raw_lengthscale, _FIRST_LENGTH * math.sqrt(dim))
        if part.has_lengthscale and not hasattr(part, "lengthscale_prior"):
            prior = gpytorch.priors.NormalPrior(math.log(_MEDIAN_LENGTH * math.sqrt(dim)), _PRIOR_STD)
            part.register_prior("default_prior", prior, _log_lengthscale)
        for name, raw in part.named_parameters(recurse=False):
            if isinstance(old := part.constraint_for_parameter_name(name), gpytorch.constraints.GreaterThan):
                new = gpytorch.constraints.GreaterThan(old.lower_bound, transform=torch.exp, inv_transform=torch.log)
                raw.copy_(new.inverse_transform(old.transform(raw)))
                part.register_constraint(name, new)
    return kernel.double()
