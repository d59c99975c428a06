"""How emulators are fitted as the runs grow."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torchrel import streams
from torchrel.emulators.base import Emulator
from torchrel.emulators.polynomial.damping import Damped
from torchrel.emulators.responses import worst_ordinary
from torchrel.emulators.runs import FEW_FAILURES, fewest
from torchrel.emulators.updating import updated
from torchrel.errors import InputError, located
from torchrel.learning.default import DefaultEmulator, Fit
from torchrel.learning.design import ExperimentalDesign
from torchrel.learning.exploration import size_for_noise
from torchrel.learning.integrals import level_of
from torchrel.learning.parts import Fitter, Streams
from torchrel.learning.sizes import calls_for_search, round_size_below
from torchrel.problem import Failure


class EmulatorFits(Fitter[Sequence[Emulator]]):
    """Fits of an emulator. There may be alternatives, which the goal chooses between.

    The final fit is a fresh one. A draft is that of the last round number of runs, updated by the runs since, unless
    they surprise it or have doubled. So it depends on the runs, and not on the batches in which they came.

    A fit is made for a threshold. Where a level is asked for, that of the fit before stands in for it.
    """

    def __init__(self, emulator: Emulator, failure: Failure) -> None:
        self.emulator, self.failure, self.fewest = emulator, failure, fewest(emulator.inputs)
        self._blank, self._is_in_place = emulator._twin(), False
        self._drafts: dict[int, list[Emulator]] = {}  # by their number of runs
        self._can_update = type(emulator)._take_in is not Emulator._take_in

    def fit(self, runs: ExperimentalDesign, is_final: bool, stream: Streams) -> Sequence[Emulator]:
        x, y = runs.valid()
        if is_final:
            weights = runs.mixture_weights()
            return [model._weighted(weights) for model in self._fresh(x, y, True, stream)]
        return self._draft(x, y, stream)

    def _draft(self, x: Tensor, y: Tensor, stream: Streams) -> list[Emulator]:
        n, before = len(y), round_size_below(len(y))
        if n not in self._drafts:
            found: list[Emulator | None] = []
            if self._can_update and before >= size_for_noise(self.emulator.inputs) and not calls_for_search(n):
                with suppress(InputError):  # those runs may have been too much alike for a fit
                    found = [updated(model, x, y, stream(n)) for model in self._draft(x[:before], y[:before], stream)]
            drafts = [model for model in found if model] if found and found[0] else self._fresh(x, y, False, stream)
            self._drafts = {size: own for size, own in self._drafts.items() if size == before} | {n: drafts}
        return self._drafts[n]

    def _fresh(self, x: Tensor, y: Tensor, is_final: bool, stream: Streams) -> list[Emulator]:
        first = self.fitted(x, y, is_final, partial(stream, len(y)))
        # Runs at the threshold fix the distribution there under any transform. One that suits the other runs better
        # can still bring them within reach of failure, through a tail that nothing checks.
        plain = first._untransformed() if self.failure.occurs(y).sum() >= FEW_FAILURES else None
        return [first, plain.fit(x, y, possible=self.failure.threshold, seed=stream(len(y)))] if plain else [first]

    def fitted(self, x: Tensor, y: Tensor, is_final: bool, stream: Callable[[], torch.Generator]) -> Emulator:
        """A new emulator, fitted to these runs."""
        if is_final and math.isnan(self.failure.threshold):
            self.fitted(x, y, False, stream)
        failure = worst_ordinary(y, self.failure) if math.isnan(self.failure.threshold) else self.failure

        def fit(model: Emulator) -> Emulator:
            return model.fit(x, y, possible=failure.threshold, seed=stream())

        model = self._chosen(y, failure, fit, is_final, stream)
        if failure.target_pf:
            self.failure = level_of(model, failure, failure.target_pf, stream())[0]
        return model

    def once(self, x: Tensor, y: Tensor, seed: int, in_place: bool = True) -> Emulator:
        """The only fit of a study. ``in_place`` makes it in the user's own object, whose training may be watched."""
        self._is_in_place = in_place
        return self.fitted(x, y, True, partial(streams.generator, seed, y.device))

    def _chosen(
        self, y: Tensor, failure: Failure, fit: Fit, is_final: bool, stream: Callable[[], torch.Generator]
    ) -> Emulator:
        return fit((self.emulator if self._is_in_place else self._blank._twin()) if is_final else self._blank._draft())

    def adopt(self, model: Emulator) -> None:
        if type(model) is type(self.emulator):
            self.emulator.load_state_dict(model.state_dict())


class DefaultFits(EmulatorFits):
    """The same, but with another emulator in place of SPCE wherever the runs so far speak against it."""

    def __init__(self, emulator: Emulator, failure: Failure) -> None:
        super().__init__(emulator, failure)
        self._default = DefaultEmulator(self._blank, bool(failure.target_pf))

    def _chosen(
        self, y: Tensor, failure: Failure, fit: Fit, is_final: bool, stream: Callable[[], torch.Generator]
    ) -> Emulator:
        return self._default.fit(y, failure, fit, is_final, stream())

    def _fresh(self, x: Tensor, y: Tensor, is_final: bool, stream: Streams) -> list[Emulator]:
        """There is no untransformed alternative, since the regression has weighed the transforms already."""
        model = self.fitted(x, y, is_final, partial(stream, len(y)))
        if is_final:
            fit = partial(Emulator.fit, x=x, y=y, possible=self.failure.threshold, seed=stream(len(y)))
            model = self._default.or_pass_or_fail(model, self.failure, fit)
        return [model]


class RegressionFits(DefaultFits):
    """The default that a level has, for the goals that evaluate their model too often to prefer SPCE."""

    def __init__(self, emulator: Emulator, failure: Failure, logged: int | None = None) -> None:
        super().__init__(emulator, failure)
        self._default = DefaultEmulator(self._blank, True, logged)


class DampedFits(EmulatorFits):
    """AL-SPCE's fits, each of which starts from the last."""

    def __init__(self, emulator: Emulator, failure: Failure) -> None:
        if failure.target_pf:
            raise InputError("the published method needs a threshold; give one, or leave out the preset")
        super().__init__(emulator, failure)
        self._damped = Damped(emulator)

    def fit(self, runs: ExperimentalDesign, is_final: bool, stream: Streams) -> Sequence[Emulator]:
        x, y = runs.valid()
        return [self._damped.fitted(x, y, self.failure.threshold, stream(len(y)))]


class OutputFits(Fitter[list[Sequence[Emulator]]]):
    """An emulator for each output. All get the same random numbers, so equal outputs get equal fits."""

    def __init__(self, fitters: Sequence[EmulatorFits]) -> None:
        self.fitters, self.fewest = fitters, fitters[0].fewest

    def fit(self, runs: ExperimentalDesign, is_final: bool, stream: Streams) -> list[Sequence[Emulator]]:
        fits = []
        for output, fitter in enumerate(self.fitters):
            with located(f"output {output}"):
                fits.append(fitter.fit(runs.about(output), is_final, stream))
        return fits

    def adopt(self, model: Sequence[Emulator]) -> None:
        self.fitters[0].adopt(model[0])


class DamageFits(OutputFits):
    """For several thresholds on one response. One fit serves all, so their curves cannot cross.

    A response that is just the number of a damage state says no more than its side of each, and gets a fit for each.
    """

    def fit(self, runs: ExperimentalDesign, is_final: bool, stream: Streams) -> list[Sequence[Emulator]]:
        if len(runs.y[:, 0].unique()) <= 2 * len(self.fitters):
            return super().fit(runs, is_final, stream)
        severest = min(self.fitters, key=lambda fitter: fitter.failure.sign * fitter.failure.threshold)
        return [severest.fit(runs.about(0), is_final, stream)] * len(self.fitters)
