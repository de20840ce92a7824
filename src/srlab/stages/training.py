"""The training stage, which every experiment uses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srlab.config.coercion import dump
from srlab.config.physics import ModelSection, SystemSection, UpdateSection
from srlab.config.schema import Config
from srlab.errors import NumericalError
from srlab.launch.progress import progress
from srlab.regression.backends import default_backend
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Chains
from srlab.sampling.statistics import energy
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context, Done, Record
from srlab.stages.setup import section_identity, setup_for
from srlab.stepping import Taken, take_step
from srlab.tracking.checkpoints import Checkpoint, Checkpoints
from srlab.tracking.run import RESULT, Run, claim

Observer = Callable[[Taken], dict[str, float]]  # more metrics for a step

_EARLIER_RULE = (
    "This run holds steps by an earlier version of its update rule. They are kept, and any further steps "
    "use the present version. To train from the start, delete the run in `srlab ui`."
)


@dataclass(frozen=True)
class Training:
    """A training run in the store, which may have ended in a `failure`."""

    config: Config
    run_id: str
    identity: dict[str, Any]
    failure: str | None = None

    def record(self, role: str = "train", **labels: Any) -> Record:
        return Done(self.run_id, {}).record(
            role, steps=self.config.train.steps, failure=self.failure, **labels
        )

    def checkpoint(self, context: Context, step: int | None = None) -> Checkpoint:
        step = self.config.train.steps if step is None else step
        return Checkpoints(Run(context.store, self.run_id), self.identity).load(step)

    def wavefunction(self, checkpoint: Checkpoint) -> Wavefunction:
        symmetry = self.config.train.phase(checkpoint.step - 1).symmetry
        return setup_for(self.config).template(symmetry).at(checkpoint.coordinates)


def training_identity(config: Config) -> dict[str, Any]:
    """All that the trajectory depends on. At a constant rate the number of steps is not part of it."""
    train = dump(config.train, defaults=False)
    train.pop("checkpoint_every", None)
    train["steps"] = config.train.steps if config.train.decay == "cosine" else None
    return {
        "seed": config.seed,
        "system": section_identity(config.system, SystemSection, "system"),
        "model": section_identity(config.model, ModelSection, "model"),
        "sampling": dump(config.sampling, defaults=False),
        "update": dump(config.update, UpdateSection, defaults=False),
        "train": {key: value for key, value in train.items() if value is not None},
        "precision": config.compute.precision,
    }


def train(
    context: Context,
    config: Config,
    name: str = "train",
    *,
    needed: Iterable[int] = (),
    until: int | None = None,
    origin: Training | None = None,
    observer: tuple[str, Observer] | None = None,
    may_diverge: bool = False,
) -> Training:
    """Reuse, resume or start the run, up to a checkpoint at the last step and at each `needed` one.

    `until` stops early. `origin` supplies the first parameters. An `observer` is named, as runs differ by it.
    """
    identity = training_identity(config)
    identity |= {"origin": {"run": origin.run_id, "step": origin.config.train.steps}} if origin else {}
    identity |= {"observer": observer[0]} if observer else {}
    wanted, fresh = sorted({*needed, until or config.train.steps}), config.update.initial_state(1)
    for own in (identity, identity | {"rule_state": sorted(fresh)}):
        with claim(context.store, "train", own, name, context.parent) as run:
            checkpoints = Checkpoints(run, own)
            missing = [step for step in wanted if not checkpoints.intact(step)]
            if fresh and checkpoints.began_without(fresh):
                if missing and missing[0] < checkpoints.steps()[-1]:
                    continue  # its steps cannot be made again, so a run of the present rule stands beside it
                run.warn(_EARLIER_RULE)
            failure = None
            if missing or not context.store.info(run.id).finished:
                try:
                    with run.working(_params(config, own)):
                        if missing:
                            start = checkpoints.latest_before(missing[0]) or _first(context, config, origin)
                            _Loop(context, config, checkpoints, observer).run(start, missing, name)
                except NumericalError as error:
                    if not may_diverge:
                        raise NumericalError(
                            f"training failed at {error} The last good checkpoint is kept."
                        ) from None
                    failure = str(error)
            break
    return Training(config, run.id, own, failure)


def _params(config: Config, identity: dict[str, Any]) -> dict[str, Any]:
    resolved = {key: value for key, value in dump(config).items() if key in identity}
    resolved["train"] = {k: v for k, v in resolved["train"].items() if k not in ("steps", "checkpoint_every")}
    return identity | resolved | {"n_parameters": setup_for(config).template().n_parameters}


def _first(context: Context, config: Config, origin: Training | None) -> Checkpoint:
    if origin is None:
        coordinates, positions = setup_for(config).initial_coordinates(config.seed), {}
    else:
        source = origin.checkpoint(context)
        coordinates, positions = source.coordinates, {str(MAIN): source.positions[str(MAIN)]}
    return Checkpoint(0, coordinates, config.update.initial_state(len(coordinates)), positions, {})


class _Loop:
    def __init__(
        self,
        context: Context,
        config: Config,
        checkpoints: Checkpoints,
        observer: tuple[str, Observer] | None,
    ) -> None:
        self.budget, self.config, self.checkpoints, self.observer = (
            context.budget,
            config,
            checkpoints,
            observer,
        )
        self.setup, self.backend = setup_for(config), default_backend()

    def run(self, now: Checkpoint, wanted: list[int], name: str) -> None:
        run, config = self.checkpoints.run, self.config
        now = replace(now, rule_state=config.update.initial_state(len(now.coordinates)) | now.rule_state)
        run.save(RESULT, {"n_parameters": len(now.coordinates), "n_samples": config.sampling.n_samples})
        logged, first, good = max(run.store.history(run.id, "energy"), default=-1), now.step, None
        try:
            for index in progress(
                range(first, wanted[-1]), name, initial=first, total=wanted[-1], leave=None
            ):
                following, metrics = self.advance(now)
                good = now  # only a step that succeeds from it shows a state to be sound
                if index > logged:
                    run.log(metrics, index)
                if index in wanted or (index > first and index % config.train.checkpoint_every == 0):
                    self.checkpoints.save(now)
                now = following
        except NumericalError:
            if good is not None or first == 0:
                self.checkpoints.save(good or now)
            raise
        except (KeyboardInterrupt, SystemExit):  # submitit exits to requeue a preempted job
            self.checkpoints.save(now)
            raise
        self.checkpoints.save(now)

    def advance(self, now: Checkpoint) -> tuple[Checkpoint, dict[str, Any]]:
        """A pure function of the checkpoint, which is why a resumed run is the same run."""
        config, setup, index = self.config, self.setup, now.step
        layout, rate = setup.layout(config, index), config.train.rate(index)
        chains = Chains(
            setup.system, layout, derive_seed(config.seed, "train", index), now.positions.get(str(MAIN))
        )
        phases = [replace(config.train.phase(i), start=0) for i in (index - 1, index)]
        if phases[0] == phases[1]:  # otherwise every stream burns in again, under the new wave function
            chains.positions, chains.draws = dict(now.positions), dict(now.draws)
        psi = setup.template(phases[1].symmetry).at(now.coordinates)
        taken = take_step(
            config.update,
            now.rule_state,
            psi,
            chains,
            budget=self.budget,
            index=index,
            displacement=lambda direction: -rate * direction,
            backend=self.backend,
        )
        metrics = self.measure(taken, layout.fields) | taken.update.summary() | {"learning_rate": rate}
        metrics |= self.observer[1](taken) if self.observer else {}
        coordinates = now.coordinates - rate * taken.update.direction
        return Checkpoint(index + 1, coordinates, taken.state, chains.positions, chains.draws), metrics

    def measure(self, step: Taken, fields: np.ndarray | None) -> dict[str, Any]:
        batch, exact = step.batch, self.setup.exact_energies(fields)
        mean, error, variance = energy(batch)
        metrics = {
            "energy": mean,
            "energy_error": error,
            "energy_variance": variance,
            "acceptance": batch.acceptance,
        }
        if exact is not None and exact.mean():
            metrics["relative_error"] = (mean.real - exact.mean()) / abs(exact.mean())
        seconds = step.seconds
        spent = {"batches": len(step.batches), "solves": step.n_solves}
        return metrics | spent | {"seconds": seconds | {"step": sum(seconds.values())}}
