"""The model, start, sector, samples and schedule, from the Hamiltonian, the time and short trials."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from srlab.compute.hardware import n_devices
from srlab.config.coercion import annotations
from srlab.config.models import ModelSettings, Pairs, Rbm
from srlab.config.physics import Phase, Sampling, Train
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.errors import SettingError
from srlab.experiments.solve.sectors import candidates, described, projections
from srlab.experiments.solve.settings import CHOSEN, Plan
from srlab.experiments.solve.trials import Races
from srlab.physics.operators import share_against_positive, width_at_infinite_temperature
from srlab.physics.pairs.pairing import SPINS, Pairing
from srlab.sampling.overlap import SAMPLES
from srlab.stages.context import Context
from srlab.stages.settling import group_of
from srlab.stages.setup import build_system, setup_for
from srlab.stages.train import Training

_RATE = 0.055  # over the width of H's spectrum for each site
_TRIALS, _LONGEST_TRIALS = 0.12, 0.3  # shares of the time: as planned, and on a slow machine
_MOST_TRIAL_STEPS = 1500
_SAMPLES, _CHAINS = 128, 4
_FEWEST_STEPS = 150  # that a projection must get
_STEPS = 500  # for one determinant; more take the root of their number times as many
_ORDERS = (0.0, 0.7)
_CHECKPOINTS = 30


@dataclass(frozen=True)
class Costs:
    """Seconds under `pairs`, on a machine that is `slowness` times as slow as the one on which they were fitted."""

    question: Config
    pairing: Pairing
    slowness: float = 1.0

    def of_sample(self, model: Pairs, phase: Phase) -> float:
        n, width = self.pairing.side, self.pairing.width
        terms = max(16, model.determinants * len(group_of(self.question.system, phase).symmetries))
        of_term = (
            0.2 * n**3
            + 2 * n * width * (self.pairing.kind != SPINS)
            + 0.15 * width**2 * model.jastrow
            + 0.6 * width * model.hidden
            + 30
        )
        return self.slowness * 1e-9 * (terms * of_term / n_devices() + 30 * width**2)

    def of_step(self, model: Pairs, phase: Phase, n_samples: int) -> float:
        places, width = self.pairing.n_places, self.pairing.width
        n_parameters = model.determinants * (places**2 + model.jastrow * width**2 / 2 + model.hidden * width)
        solving = 3e-3 + 1e-9 * n_samples * n_parameters * (4 + 0.025 * n_samples / n_devices())
        overlaps = SAMPLES / 2 * self.question.target.is_excited
        return (n_samples + overlaps) * self.of_sample(model, phase) + self.slowness * solving


def first_plan(context: Context, question: Config, minutes: float) -> Plan:
    system, seconds = build_system(question.system), 60 * minutes
    races, costs = Races(context, _LONGEST_TRIALS * seconds), _costs(question)
    rate = float(
        f"{_RATE * system.n_sites**0.5 / (width_at_infinite_temperature(system.hamiltonian) or 1):.2g}"
    )
    question = replace(question, train=Train(learning_rate=rate, warmup=5))
    config, phase, speed = (
        _with_pairs(races, costs, question, seconds) if costs else _with_network(races, question)
    )

    n_levels = 1 + question.target.level + (question.target.total_spin is not None)
    left = max(seconds - races.seconds, seconds / 4) / n_levels
    if isinstance(config.model, Pairs) and costs:
        costs = replace(costs, slowness=costs.of_sample(config.model, config.train.phase(0)) ** -1 / speed)
        model, n_samples = _sized(costs, config.model, phase, left)
        config = replace(config, model=model, sampling=replace(config.sampling, n_samples=n_samples))
        speed, steps = 1 / costs.of_sample(model, phase), left / costs.of_step(model, phase, n_samples)
    else:
        steps = left * speed / config.sampling.n_samples
    every = max(10, round(steps / _CHECKPOINTS, -1))
    schedule = Train(100, rate, 10, "cosine", int(every), (phase,), minutes=round(left / 60, 4))
    return Plan(
        minutes,
        _sections(replace(config, train=schedule)),
        speed,
        system.n_sites,
        races.seconds,
        races.trials,
    )


def continued(before: Plan, start: Training, minutes: float) -> Plan:
    """The same model for the further minutes, from half the learning rate."""
    own = start.config.train
    schedule = replace(own, steps=100, minutes=minutes - before.minutes, init=start.pin)
    schedule = schedule if own.init else replace(schedule, learning_rate=own.learning_rate / 2)
    sections = _sections(replace(start.config, train=schedule))
    return replace(before, minutes=minutes, sections=sections, seconds=0.0, trials=[])


def _sections(config: Config) -> dict[str, object]:
    return {key: essence(getattr(config, key), annotations(Config)[key]) for key in (*CHOSEN, "target")}


def _costs(question: Config) -> Costs | None:
    """None where `pairs` does not suit."""
    with suppress(SettingError):
        return Costs(question, setup_for(replace(question, model=Pairs(1))).model.pairing)
    return None


def _with_pairs(races: Races, costs: Costs, question: Config, seconds: float) -> tuple[Config, Phase, float]:
    small = Pairs(1, jastrow=costs.pairing.kind != SPINS)
    allowed = projections(question)
    phases = [
        each for each in allowed if seconds / costs.of_step(small, each, _SAMPLES) >= _FEWEST_STEPS
    ] or allowed[:1]
    config = replace(question, sampling=Sampling(_SAMPLES, _CHAINS, burn_in=10))
    models = {f"order {order:g}": replace(small, order=order) for order in _ORDERS}
    steps = [_TRIALS * seconds / len(phases[-2:]) / costs.of_step(small, each, _SAMPLES) for each in phases]
    config, speed = _raced(races, config, models, phases, steps)
    return config, phases[-1], speed


def _with_network(races: Races, question: Config) -> tuple[Config, Phase, float]:
    system, facts = build_system(question.system), question.system.facts
    is_complex = question.target.is_excited or bool(
        system.has_fermions or share_against_positive(system.hamiltonian)
    )
    model: ModelSettings = Rbm(2, is_complex)
    config = replace(question, sampling=Sampling(256, _CHAINS))
    phases = projections(question)[:2]
    config, speed = _raced(races, config, {"rbm": model}, phases, [300] * len(phases))
    return config, phases[-1], speed


def _raced(
    races: Races, config: Config, models: dict[str, ModelSettings], phases: list[Phase], steps: list[float]
) -> tuple[Config, float]:
    """The start and the momentum under the smaller group, and then the rest. With the last winner's samples a second."""
    asked, run_id = config.target, ""
    for phase, n_steps in list(zip(phases, steps, strict=True))[1 if len(phases) > 1 else 0 :]:
        # Levels count over all that the target does not name, so a trial has nothing to decide.
        targets = (
            [config.target] if asked.is_excited else candidates(config, phase, phases[-1]) or [config.target]
        )
        train = replace(config.train, ramp=(phase,))
        entrants = {
            ", ".join([described(target), label][: 1 + (len(models) > 1)]): replace(
                config, model=model, target=replace(target, level=0, total_spin=None), train=train
            )
            for target in targets
            for label, model in models.items()
        }
        question = "point group" if run_id else "start and sector"
        config, run_id = races.winner(question, entrants, int(min(n_steps, _MOST_TRIAL_STEPS)))
        models = {"": config.model}
    store = races.context.store
    seconds = sum(
        np.median(list(store.history(run_id, f"seconds/{key}").values()))
        for key in ("sampling", "local_energies")
    )
    return replace(
        config, target=asked if asked.is_excited else config.target
    ), config.sampling.n_samples / float(seconds)


def _sized(costs: Costs, model: Pairs, phase: Phase, seconds: float) -> tuple[Pairs, int]:
    """As many determinants as still get their steps."""
    for k in (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2, 1):
        larger, n_samples = replace(model, determinants=k), _SAMPLES
        if seconds / costs.of_step(larger, phase, n_samples) >= _STEPS * math.sqrt(k):
            break
    return larger, n_samples
