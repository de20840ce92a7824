"""The steps of a training run, from one checkpoint to a later one."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from typing import NamedTuple, Protocol, cast

from srlab.config.physics import Target
from srlab.config.schema import Config
from srlab.errors import NumericalError
from srlab.rules.contract import first_state
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.guided_chains import GuidedChains
from srlab.sampling.statistics import energy
from srlab.stages.launch.progress import progress
from srlab.stages.results import CLOCK, Trained
from srlab.stages.settling import exact_energies
from srlab.stages.setup import setup_for
from srlab.store.checkpoints import Checkpoint, Checkpoints, Clock
from srlab.store.run import RESULT
from srlab.training.engine import Engine, Proposal, TrainingState
from srlab.training.timer import Timer


class Observer(NamedTuple):
    """One more metric for each step. Runs differ by its name."""

    name: str
    measure: Callable[[Proposal], float]


class Substitute(Protocol):
    """Takes the steps in srlab's place. Runs differ by its identity."""

    @property
    def identity(self) -> Mapping[str, object]: ...

    def step(self, config: Config, now: Checkpoint, rate: float) -> tuple[Checkpoint, dict[str, object]]: ...


@dataclass(frozen=True)
class TrainingLoop:
    config: Config
    engine: Engine
    checkpoints: Checkpoints
    observer: Observer | None = None
    substitute: Substitute | None = None
    began: float = field(default_factory=time.monotonic)

    def run(self, now: Checkpoint, wanted: list[int], name: str) -> None:
        """To the last wanted step or, under `train.minutes`, until the time is spent."""
        run, train, first = self.checkpoints.run, self.config.train, now.step
        now = replace(now, rule_state=first_state(self.engine.rule, len(now.coordinates)) | now.rule_state)
        run.save(RESULT, asdict(Trained(len(now.coordinates), self.config.sampling.n_samples)))
        logged, good = max(run.store.history(run.id, "energy"), default=-1), None
        timer = Timer(run.store.history(run.id, CLOCK), self.began) if train.minutes else None
        indices, total = (count(first), None) if timer else (range(first, wanted[-1]), wanted[-1])
        name += f" ({train.minutes:g} min)" if timer else ""
        try:
            for index in progress(indices, name, initial=first, total=total, leave=None):
                following, metrics = self._advance_by(timer, now) if timer else self._advance(now)
                good = now  # only a step that succeeds from it shows a state to be sound
                if index > logged:
                    run.log(metrics, index)
                if index in wanted or (index > first and index % train.checkpoint_every == 0):
                    self.checkpoints.save(now)
                now = following
                if train.spent(now.clock.seconds) >= 1:
                    break
        except NumericalError:
            if good is not None or first == 0:
                self.checkpoints.save(good or now)
            raise
        except (KeyboardInterrupt, SystemExit):  # submitit exits to requeue a preempted job
            self.checkpoints.save(now)
            raise
        self.checkpoints.save(now)

    def _advance_by(self, timer: Timer, now: Checkpoint) -> tuple[Checkpoint, dict[str, object]]:
        train, (seconds, starts) = self.config.train, now.clock
        n_due = sum(phase.start <= train.steps * train.spent(seconds) for phase in train.ramp)
        starts += (now.step,) * (n_due - len(starts))
        now = replace(now, clock=Clock(seconds, starts))
        following, metrics = self._advance(now)
        clock = Clock(timer.charged(now.step, seconds), starts)
        n_samples = self._in_steps(now).n_samples(now.step)
        timed = {CLOCK: clock.seconds, "samples": n_samples * cast(int, metrics["batches"])}
        return replace(following, clock=clock), metrics | timed

    def _advance(self, now: Checkpoint) -> tuple[Checkpoint, dict[str, object]]:
        rate = self.config.train.rate(now.step, now.clock.seconds)
        following, metrics = (self.substitute or self).step(self._in_steps(now), now, rate)
        return following, metrics | {"learning_rate": rate}

    def _in_steps(self, now: Checkpoint) -> Config:
        """The sector stands for the target, which would bring forward a projection that is not yet due."""
        return replace(self.config, target=Target()).as_run(now.step, now.clock.starts)

    def step(self, config: Config, now: Checkpoint, rate: float) -> tuple[Checkpoint, dict[str, object]]:
        """A pure function of the checkpoint, which is why a resumed run is the same run."""
        setup, index = setup_for(config), now.step
        layout = replace(setup.layout(config, index), power=config.sampling.power)
        seed = derive_seed(config.seed, "train", index)
        phases = [replace(config.train.phase(i), start=0) for i in (index - 1, index)]
        chains = Chains(setup.system, layout, seed, now.positions.get(str(MAIN)))
        if passes := config.sampling.guided_passes:
            chains = GuidedChains(chains, setup.guide(config), passes, now.guide)
        is_new = phases[0] != phases[1]
        if not is_new:  # otherwise every stream burns in again, under the new wave function
            chains.positions, chains.draws = now.positions, now.draws
        state = TrainingState(
            index, setup.template(phases[1]).at(now.coordinates), chains, now.rule_state, now.in_double
        )
        proposal = self.engine.propose(state, lambda direction: -rate * direction, is_new=is_new)
        # The rule's notes go first, so that none can replace a measurement.
        metrics = {**proposal.update.summary(), **self._measure(proposal, layout)}
        following = Checkpoint(
            index + 1,
            now.coordinates - rate * proposal.update.direction,
            proposal.following.rule_state,
            chains.positions,
            chains.draws,
            guide=chains.weights,
            in_double=proposal.following.in_double,
        )
        return following, metrics

    def _measure(self, proposal: Proposal, layout: Layout) -> dict[str, object]:
        report = proposal.report
        mean, error, variance = energy(report.batch)
        metrics: dict[str, object] = {
            **report.notes,
            "energy": mean,
            "energy_error": error,
            "energy_variance": variance,
            "acceptance": report.batch.acceptance,
            "batches": len(report.batches),
            "solves": report.n_solves,
            "seconds": report.seconds | {"step": sum(report.seconds.values())},
        }
        if layout.power != 2:
            metrics["effective_samples"] = report.batch.effective_samples
        exact = exact_energies(self.config, layout.fields)
        if exact is not None and exact.mean():
            metrics["relative_error"] = (mean.real - exact.mean()) / abs(exact.mean())
        if self.observer:
            metrics[self.observer.name] = self.observer.measure(proposal)
        return metrics
