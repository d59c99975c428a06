"""The state of a model from a file of an older format, in today's layout."""

import torch
from torch import Tensor, nn

State = dict[str, Tensor]
_FORMAT_1_NUGGET = 1e-11
_FORMAT_1_NO_NOISE = -50.0  # a log noise ratio below this meant interpolation


def from_format_1(state: State, model: nn.Module) -> State:
    """Format 1 kept the hyperparameters of a Gaussian process in a vector ``theta``, and not in GPyTorch's modules.

    Args:
        model: What the state is for. It supplies what format 1 did not store, such as constraints and priors.
    """
    state, fresh = dict(state), model.state_dict()
    for prefix in [key.removesuffix("theta") for key in state if key.endswith(".theta")]:
        if prefix + "weights_root" in fresh:
            old = {key.removeprefix(prefix): state.pop(key) for key in list(state) if key.startswith(prefix)}
            state |= {key: value for key, value in fresh.items() if key.startswith(prefix)}
            if len(old["theta"]):  # or else it was never fitted, as a member of an Auto may be
                state |= {prefix + key: value for key, value in _process(old).items()}
    return state


def _process(old: State) -> State:
    log_lengths, log_ratio, count = old["theta"][:-1], old["theta"][-1], len(old["centres"])
    is_noisy = log_ratio > _FORMAT_1_NO_NOISE
    noise, zero = old["amplitude"] * log_ratio.exp() * is_noisy, torch.zeros_like(log_ratio)
    return {
        "centres": old["centres"] * log_lengths.exp(),
        "weights": old["weights"][:count],
        "explained": old["explained"],
        "weights_root": old["doubt"],
        "nugget": (zero + _FORMAT_1_NUGGET) * ~is_noisy,
        "model.mean_module.coefficients": old["weights"][count:],
        "model.mean_module.terms.recurrence": old["trend.recurrence"],
        "model.mean_module.terms.indices": old["trend.indices"],
        "model.covar_module.raw_outputscale": old["amplitude"],
        "model.covar_module.base_kernel.raw_lengthscale": log_lengths[None],
        # A raw value of zero puts the noise midway between its limits.
        "model.likelihood.noise_covar.raw_noise": zero[None],
        "model.likelihood.noise_covar.raw_noise_constraint.lower_bound": zero,
        "model.likelihood.noise_covar.raw_noise_constraint.upper_bound": 2 * noise,
    }
