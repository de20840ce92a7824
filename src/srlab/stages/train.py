"""The training stage, which every experiment uses: which run a config means, and what it still lacks."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from srlab.compute.compiled import release_if_crowded
from srlab.compute.hardware import n_devices
from srlab.config.coercion import dump
from srlab.config.factory import Factory
from srlab.config.models import ModelSection
from srlab.config.physics import Target
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.config.systems import SystemSection
from srlab.errors import NumericalError
from srlab.physics.characters import PLAIN
from srlab.physics.operators import holds
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Layout
from srlab.sampling.jumping_chains import JumpingChains
from srlab.sampling.moves import metropolis
from srlab.sampling.overlap import SAMPLES, Reference
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context
from srlab.stages.factories import moves_of, rule_identity, rule_of, section_identity
from srlab.stages.init import SHAPES, source_of
from srlab.stages.probes import PROBES, layout_digest, probes_of
from srlab.stages.results import SECTOR_TAG, TRAIN, Label, Record
from srlab.stages.revisions import RESOLVED, Identity, claim_revised, resolved, revised, revisions_of
from srlab.stages.sector_trials import by_trials, trial_config
from srlab.stages.settling import settled
from srlab.stages.setup import build_system, setup_for
from srlab.stages.suitability import check_suitable
from srlab.stages.train_loop import Observer, Substitute, TrainingLoop
from srlab.store.checkpoints import Checkpoint, Checkpoints
from srlab.store.digests import digest, settings_of
from srlab.store.formats import HAMILTONIAN
from srlab.store.run import Run
from srlab.training.engine import Engine
from srlab.training.objectives import NextLevel

_WHEN_TIME_IS_SPENT = sys.maxsize  # as a step
_LENGTH = 16  # of a reference's chains


@dataclass(frozen=True)
class Training:
    """A training run in the store, which may have ended in a `failure`. Its config is in steps, never in minutes."""

    config: Config
    run_id: str
    identity: Identity
    failure: str | None = None

    def record(self, role: str = "train", **labels: Label) -> Record:
        return Record(
            role, self.run_id, {"steps": self.config.train.steps, "failure": self.failure, **labels}
        )

    def checkpoint(self, context: Context, step: int | None = None) -> Checkpoint:
        step = self.config.train.steps if step is None else step
        return Checkpoints(Run(context.store, self.run_id), self.identity).load(step)

    @property
    def pin(self) -> str:
        return f"{self.run_id}@{self.config.train.steps}"

    def reference(self, context: Context, stream: str) -> Reference:
        """Its final state with samples of its own, from chains that go on from training's."""
        config, last = self.config, self.checkpoint(context)
        layout = Layout(
            SAMPLES // _LENGTH, _LENGTH, burn_in=config.sampling.burn_in, moves=moves_of(config.sampling)
        )
        seed = derive_seed(config.seed, stream, config.target.level)
        chains = JumpingChains(setup_for(config).system, layout, seed, last.positions.get(str(MAIN)))
        return Reference.of(self.wavefunction(last), chains)

    def wavefunction(self, checkpoint: Checkpoint) -> Wavefunction:
        phase = self.config.train.phase(checkpoint.step - 1)
        return setup_for(self.config).template(phase).at(checkpoint.coordinates)


def training_identity(config: Config) -> dict[str, object]:
    """All that the trajectory depends on. At a constant rate the number of steps is not part of it.

    The config must be `settled`, with `train.init` pinned to a run's id and a step. A factory counts by what it builds.
    """
    train, sampling, sector = essence(config.train), essence(config.sampling), config.sector or PLAIN
    train.pop("checkpoint_every", None)
    train["steps"] = config.train.steps if config.train.follows_length else None
    system = section_identity(config.system, SystemSection, "system")
    if isinstance(config.system, Factory):
        system |= resolved(
            built=_hamiltonian_digest(config.system), layout=layout_digest(build_system(config.system))
        )
    model = section_identity(config.model, ModelSection, "model")
    if isinstance(config.model, Factory):
        model |= resolved(built=setup_for(config).model_digest)
    if own := config.sampling.sampler:
        sampler = metropolis(setup_for(config).system, n_devices(), moves_of(config.sampling))
        sampling["sampler"] = section_identity(own, None, "sampling.sampler") | resolved(
            built=digest(settings_of(sampler))
        )
    return {
        "seed": config.seed,
        "system": system,
        "model": model,
        "sampling": sampling,
        "update": rule_identity(config.update),
        "train": {key: value for key, value in train.items() if value is not None},
        "precision": config.compute.precision,
    } | resolved(
        sector={"open": sector.stored()} if sector.is_open else sector.stored(),
        ramp=bool(config.train.minutes and config.target != Target() and config.train.phases[1:]),
    )


@cache
def _hamiltonian_digest(system: SystemSection) -> str:
    return digest(build_system(system).hamiltonian)


def with_sector(context: Context, config: Config) -> Config:
    """Settled, by trials if need be."""
    config = settled(config, context.store)
    if not (config.sector and config.sector.is_open):
        return config
    trial = trial_config(config)
    return replace(config, sector=by_trials(context, trial, training_identity(trial), train))


def train(
    context: Context,
    config: Config,
    name: str = "",
    *,
    needed: Iterable[int] = (),
    until: int | None = None,
    origin: Training | None = None,
    below: Sequence[Training] = (),
    doubts: Sequence[str] = (),
    observer: Observer | None = None,
    substitute: Substitute | None = None,
    may_diverge: bool = False,
) -> Training:
    """Reuse, resume or start the run, up to a checkpoint at the last step and at each `needed` one.

    `until` stops early. `origin` supplies the first parameters. The state is kept orthogonal to those `below`.
    `doubts` are the warnings of a config that is settled already.
    """
    name = name or f"{context.label}: training"
    given, config = config, with_sector(context, config)
    doubts = [*doubts, *(check_suitable(config) if given.sector is None else [])]
    if (given.system, given.train) != (config.system, config.train):
        doubts.append(
            "The run takes over the sign rule and the projection of train.init, to start from its state."
        )
    rule, wanted = rule_of(config.update), sorted({*needed, until or config.train.steps})
    wanted = [_WHEN_TIME_IS_SPENT] if config.train.minutes else wanted
    revisions, identity = revisions_of([TRAIN], [rule]), training_identity(config)
    identity |= {"origin": {"run": origin.run_id, "step": origin.config.train.steps}} if origin else {}
    identity |= {"below": [each.pin for each in below]} if below else {}
    identity |= {"observer": observer.name} if observer else {}
    identity |= {"engine": dict(substitute.identity)} if substitute else {}
    own, failure = revised(identity, revisions), None
    release_if_crowded()
    kind = config.target != Target() and essence(config.target)
    with claim_revised(context.store, TRAIN.name, identity, revisions, name, context.parent, kind) as run:
        _introduce(run, config, name, doubts)
        checkpoints = Checkpoints(run, own)
        try:
            loop = TrainingLoop(config, Engine(rule, context.budget), checkpoints, observer, substitute)
            _complete(context, loop, wanted, origin, below, name)
        except NumericalError as error:
            if not may_diverge:
                raise NumericalError(
                    f"training failed at {error} The last good checkpoint is kept."
                ) from None
            failure = str(error)
        if config.train.minutes and (last := checkpoints.latest_before(_WHEN_TIME_IS_SPENT)):
            config = config.as_run(last.step + bool(failure), last.clock.starts)
    return Training(config, run.id, own, failure)


def _introduce(run: Run, config: Config, name: str, doubts: list[str]) -> None:
    for message in doubts:
        run.warn(message)
    known = run.store.last_seen(run.id).tags
    if config.sector and config.sector.description and SECTOR_TAG not in known:
        print(f"'{name}' is projected on {config.sector.description}.", file=sys.stderr, flush=True)
        run.store.log(run.id, tags={SECTOR_TAG: config.sector.description})
    if HAMILTONIAN not in known and not config.system.facts.is_family:
        run.store.log(run.id, tags={HAMILTONIAN: _hamiltonian_digest(config.system)})


def _has(loop: TrainingLoop, step: int) -> bool:
    if step != _WHEN_TIME_IS_SPENT:
        return loop.checkpoints.intact(step) is not None
    last = loop.checkpoints.latest_before(step)
    return last is not None and loop.config.train.spent(last.clock.seconds) >= 1


def _complete(
    context: Context,
    loop: TrainingLoop,
    wanted: list[int],
    origin: Training | None,
    below: Sequence[Training],
    name: str,
) -> None:
    checkpoints, run = loop.checkpoints, loop.checkpoints.run
    missing = [step for step in wanted if not _has(loop, step)]
    if missing or not context.store.last_seen(run.id).finished:
        with run.working(_params(loop.config, checkpoints.identity), about=TRAIN.about):
            if missing:
                context.store.log(run.id, tags={SHAPES: setup_for(loop.config).shapes})
                if probes := probes_of(loop.config):
                    run.save(PROBES, probes)
                start = checkpoints.latest_before(missing[0]) or _first(context, loop.config, origin)
                if below:
                    references = [each.reference(context, "below") for each in below]
                    objective = NextLevel.above(references, setup_for(loop.config).system)
                    loop = replace(loop, engine=replace(loop.engine, objective=objective))
                loop.run(start, missing, name)


def _params(config: Config, identity: Identity) -> dict[str, object]:
    whole = {key: value for key, value in dump(config).items() if key in identity}
    whole["train"] = {k: v for k, v in whole["train"].items() if k not in ("steps", "checkpoint_every")}
    return {**identity, **whole, RESOLVED: {}, "n_parameters": setup_for(config).template().n_parameters}


def _first(context: Context, config: Config, origin: Training | None) -> Checkpoint:
    """Another run gives its weights, and its chains if they fit. The rule's state and the schedule start afresh."""
    setup = setup_for(config)
    if origin is None and not config.train.init:
        return Checkpoint(0, setup.initial_coordinates(config.seed), {}, {}, {})
    source = origin.checkpoint(context) if origin else source_of(context.store, config)
    positions = source.positions.get(str(MAIN))
    fits = positions is not None and (origin or holds(setup.system.hilbert, positions))
    return Checkpoint(0, source.coordinates, {}, {str(MAIN): source.positions[str(MAIN)]} if fits else {}, {})
