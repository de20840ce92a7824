"""Races of short training runs, in which the worse ones drop out early."""

import io
import math
import sys
import time
from contextlib import redirect_stderr
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

from srlab.config.physics import Phase
from srlab.config.schema import Config
from srlab.errors import RunError, SettingError
from srlab.experiments.page.wording import count
from srlab.experiments.solve.settings import Trial
from srlab.sampling.batch import MAIN
from srlab.sampling.chains import Chains
from srlab.sampling.wavefunction import log_amplitudes
from srlab.stages.context import Context
from srlab.stages.settling import settled
from srlab.stages.setup import setup_for
from srlab.stages.train import train

_THINNING = 3  # of the field from one round to the next, and the growth of its steps
FEWEST_TRIAL_STEPS, _TIMED_STEPS = 12, 6
_MOST_FIRST_STEPS = 120  # so that a clear winner takes little time
_FIELD = 8
_EXCITATION = 8.0  # the typical energy of what a state has wrong, over that of a site


class _Result(NamedTuple):
    trial: Trial
    limit: float  # its energy at zero variance, by a rule of thumb that forgives a slow start
    doubt: float


@dataclass
class Races:
    """Once their `limit` in seconds is spent, each is decided by the round that is under way."""

    context: Context
    limit: float
    began: float = field(default_factory=time.monotonic)
    trials: list[Trial] = field(default_factory=list)
    timed: tuple[Phase, float] = Phase(), 0.0  # the last winner's projection, and its samples a second
    _step_seconds: dict[str, float] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        """Trials that a killed command had run count too."""
        return max(time.monotonic() - self.began, sum(self._step_seconds.values()))

    def winner(self, question: str, entrants: dict[str, Config], n_steps: int) -> Config:
        """`n_steps` are for all together. A lone entrant is only timed."""
        alive = _screened({label: settled(config, None) for label, config in entrants.items()})
        if not alive:
            raise SettingError("target", "no state has these quantum numbers")
        print(f"Choosing the {question} from {count(len(alive), 'trial')}.", file=sys.stderr, flush=True)
        sizes, steps = _rounds(len(alive), n_steps)
        results: dict[str, _Result] = {}
        for size in (*sizes[1:], 1):
            results |= {label: self._tried(question, label, entrants[label], steps) for label in alive}
            ranked = sorted((results[label] for label in alive), key=lambda each: each.limit)
            first, steps = ranked[0], steps * _THINNING
            if first.trial.energy is None:
                raise RunError(f"every trial of the {question} diverged")
            close = [each for each in ranked if each.limit - each.doubt <= first.limit + first.doubt]
            alive = [each.trial.label for each in close[:size]]
            if len(close) < 2 or self.seconds > self.limit:
                break
        best = min(close, key=lambda each: each.trial.energy or 0.0)  # where the limits cannot tell
        self.trials += [replace(each.trial, won=each is best) for each in results.values()]
        winner, history = entrants[best.trial.label], partial(self.context.store.history, best.trial.run_id)
        drawing = sum(median(history(f"seconds/{key}").values()) for key in ("sampling", "local_energies"))
        self.timed = winner.train.phase(0), winner.sampling.n_samples / drawing
        return winner

    def _tried(self, question: str, label: str, config: Config, steps: int) -> _Result:
        config = replace(config, train=replace(config.train, steps=steps, checkpoint_every=steps))
        with redirect_stderr(io.StringIO()):  # its warnings stay with its run
            run = train(self.context, config, f"{question}: {label}", may_diverge=True)
        if run.failure:
            return _Result(Trial(question, label, run.run_id, steps, None, None), math.inf, 0.0)
        energies, variances, seconds = (
            np.array(list(self.context.store.history(run.run_id, key).values())[:steps])
            for key in ("energy", "energy_variance", "seconds/step")
        )
        self._step_seconds[run.run_id], n, system = seconds.sum(), steps // 3, setup_for(config).system
        mean, error = float(energies[-n:].mean()), float(energies[-n:].std(ddof=1) / n**0.5)
        excitation = _EXCITATION * abs(mean - system.infinite_temperature_energy) / system.n_sites
        excess = float(np.median(variances[-n:])) / (excitation or 1)
        return _Result(
            Trial(question, label, run.run_id, steps, mean, error), mean - excess, error + excess / 2
        )


def _rounds(n_entrants: int, n_steps: int) -> tuple[list[int], int]:
    """The runs in each, and the steps of the first. A run that goes on keeps the steps that it has."""
    if n_entrants == 1:
        return [1], _TIMED_STEPS
    sizes, units = [n_entrants], n_entrants
    while sizes[-1] > 2 or n_steps // units > _MOST_FIRST_STEPS:
        sizes.append(max(2, math.ceil(sizes[-1] / _THINNING)))
        units += sizes[-1] * (_THINNING - 1) * _THINNING ** (len(sizes) - 2)
    return sizes, max(FEWEST_TRIAL_STEPS, n_steps // units)


def _screened(entrants: dict[str, Config]) -> list[str]:
    """Of too many, the first and those whose sectors hold the most of their starting states.

    A start's energy would not tell: before it has learned its correlations, that scatters more than the sectors differ.
    """
    labels = [label for label, each in entrants.items() if not setup_for(each).vanishes(each.train.phase(0))]
    if len(labels) <= _FIELD:
        return labels
    drawn: dict[object, tuple[np.ndarray, np.ndarray]] = {}

    def share(label: str) -> float:
        config, setup = entrants[label], setup_for(entrants[label])
        start = setup.initial_coordinates(config.seed)
        if config.model not in drawn:
            psi, layout = setup.template().at(start), setup.layout(config, 0)
            x = Chains(setup.system, layout, config.seed).draw(psi, MAIN).flat_inputs
            drawn[config.model] = x, log_amplitudes(psi, x)
        x, plain = drawn[config.model]
        projected = log_amplitudes(setup.template(config.train.phase(0)).at(start), x)
        return float(np.mean(np.exp((projected - plain).real)))  # the squares would have heavy tails

    return [labels[0], *sorted(labels[1:], key=share, reverse=True)[: _FIELD - 1]]
