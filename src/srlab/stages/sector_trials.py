"""The sector stage: where neither theory nor diagonalisation gives the lowest sector, a short run in each does."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from srlab.config.checks import widest_phase
from srlab.config.physics import Train
from srlab.config.schema import Config
from srlab.errors import RunError
from srlab.physics.characters import PLAIN, Generators, Sector, extensions
from srlab.physics.sectors import Group
from srlab.rules import AutoSR
from srlab.sampling.batch import derive_seed
from srlab.stages.context import Context
from srlab.stages.results import SECTOR, TRAIN, Chosen
from srlab.stages.revisions import Identity
from srlab.stages.settling import group_of
from srlab.stages.setup import setup_for
from srlab.store.run import Run

_STEPS, _SCORED = 120, 30
_SIGMAS = 2.0  # by which a later sector must beat an earlier, more symmetric one


def trial_config(config: Config) -> Config:
    """The same for a run of any length, seed and rule. Under an untuned shift, a sector could lose by diverging."""
    phase, train = replace(widest_phase(config), start=0, n_samples=None), config.train
    schedule = Train(
        _STEPS, train.learning_rate, min(train.warmup, _SCORED), checkpoint_every=_STEPS, ramp=(phase,)
    )
    seed = derive_seed("sector") % 2**31
    return replace(config, seed=seed, update=AutoSR(), train=replace(schedule, init=train.init))


def by_trials(context: Context, config: Config, identity: Identity, train: Callable[..., Any]) -> Sector:
    """`config` is a `trial_config`, and `identity` its own. `train` is the training stage, which calls this."""
    group, given = group_of(config.system, widest_phase(config)), (config.sector or PLAIN).generators

    def compute(run: Run) -> Chosen:
        energies: dict[str, float] = {}

        def score(generators: Generators) -> tuple[float, float]:
            trial, label = replace(config, sector=Sector(generators)), group.describe(generators)
            if setup_for(trial).vanishes(trial.train.phase(0)):
                return np.inf, 0.0
            training = train(replace(context, parent=run.id), trial, label, may_diverge=True)
            if training.failure:
                return np.inf, 0.0
            last = list(context.store.history(training.run_id, "energy").values())[-_SCORED:]
            energies[label] = float(np.mean(last))
            return energies[label], float(np.std(last, ddof=1) / np.sqrt(_SCORED))

        def pick(options: list[Generators]) -> Generators:
            options = [option for option in options if _is_tried(group, option[len(given) :])]
            best, (lowest, error) = options[0], (np.inf, 0.0)
            for option in options:
                energy, own_error = score(option)
                if energy < lowest - _SIGMAS * np.hypot(error, own_error):
                    best, lowest, error = option, energy, own_error
            if lowest == np.inf:
                raise RunError(
                    "no sector could be tried: the projection vanished or the run diverged in each"
                )
            return best

        momenta = [given]
        # Together, or the network's start would choose along the other axis.
        for translation in group.translations:
            momenta = [longer for each in momenta for longer in extensions(each, translation)]
        found = group.completed(given if momenta == [given] else pick(momenta), pick)
        return Chosen(Sector(found).stored(), energies)

    chosen = context.stage(SECTOR, "choose the sector", identity, compute, inner=[TRAIN]).result
    reason = f"the lowest of {len(chosen.energies)} trials of {_STEPS} steps"
    return group.sector(Sector.read(chosen.generators).generators, reason)


def _is_tried(group: Group, generators: Generators) -> bool:
    """Real characters. An open shell or a magnetised state may have any momentum, of which k and -k are level."""
    system = group.system
    turns = [turn for _, turn in generators if turn.denominator > 2]
    return not turns or ((system.has_fermions or 2 * system.n_up != system.n_sites) and turns[0] < 0.5)
