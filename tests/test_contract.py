from functools import partial

import pytest
import torch
from toys import UNIT, Linear

import torchrel as tr
from torchrel.emulators.registry import EMULATORS
from torchrel.testing import check_emulator

QUICK = {"bayesian_spce": {"samples": 40, "warmup": 15, "max_degree": 1}}


@pytest.mark.parametrize("name", EMULATORS)
def test_every_built_in_emulator_keeps_the_contract(name):
    check_emulator(partial(EMULATORS[name], **QUICK.get(name, {})), device="auto")


def test_a_users_emulator_keeps_it_by_mini_batches():
    def make(inputs):
        emulator = Linear(inputs)
        emulator.trainer = tr.Trainer(optimizer={"lr": 0.05}, patience=8, dtype="float32")
        return emulator

    check_emulator(make)


def test_a_law_without_a_cdf_is_refused_before_any_run():
    class Circular(Linear):
        def conditional(self, z):
            return torch.distributions.VonMises(z[:, 0], 1.0)

    with pytest.raises(tr.InputError, match="VonMises has no cdf"):
        tr.emulate(tr.Problem(UNIT, lambda x: pytest.fail("a run was made"), above=1), Circular(UNIT), n=50)


class Miscounted(Linear):
    def conditional(self, z):
        law = super().conditional(z)
        law.log_prob = lambda y: torch.distributions.Normal.log_prob(law, y) + 0.1
        return law


class Hoarding(Linear):
    shift = 0.0

    def _learn(self, *runs):
        self.shift = 0.2
        return super()._learn(*runs)

    def conditional(self, z):
        return super().conditional(z + self.shift)


@pytest.mark.parametrize(("broken", "message"), [(Miscounted, "cdf's slope"), (Hoarding, "state_dict")])
def test_a_breach_is_named(broken, message):
    with pytest.raises(AssertionError, match=message):
        check_emulator(broken, n=60)
