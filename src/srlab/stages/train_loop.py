"""The steps of a training run, from one checkpoint to a later one."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from typing import NamedTuple, Protocol, cast

from srlab.config.schema import Config
from srlab.errors import NumericalError
from srlab.regression.backends import Backend, default_backend
from srlab.rules import Rule
from srlab.rules.contract import first_state
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.guided_chains import GuidedChains
from srlab.sampling.round_off import CHECK_EVERY, falling_back
from srlab.sampling.statistics import check_weights, energy
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.launch.progress import progress
from srlab.stages.pace import Pace, as_run
from srlab.stages.results import CLOCK, Trained
from srlab.stages.setup import setup_for
from srlab.store.checkpoints import Checkpoint, Checkpoints
from srlab.store.run import RESULT
from srlab.training.stepping import Taken, blaming_signs, take_step


class Observer(NamedTuple):
    """One more metric for each step. Runs differ by its name."""

    name: str
    measure: Callable[[Taken], float]


class Engine(Protocol):
    """Takes the steps in srlab's place. Runs differ by its identity."""

    @property
    def identity(self) -> Mapping[str, object]: ...

    def step(self, config: Config, now: Checkpoint, rate: float) -> tuple[Checkpoint, dict[str, object]]: ...


@dataclass(frozen=True)
class Loop:
    config: Config
    rule: Rule
    checkpoints: Checkpoints
    budget: int
    observer: Observer | None = None
    engine: Engine | None = None
    backend: Backend = field(default_factory=default_backend)
    began: float = field(default_factory=time.monotonic)

    def run(self, now: Checkpoint, wanted: list[int], name: str) -> None:
        """To the last wanted step or, under `train.minutes`, until the time is spent."""
        run, train, first = self.checkpoints.run, self.config.train, now.step
        now = replace(now, rule_state=first_state(self.rule, len(now.coordinates)) | now.rule_state)
        run.save(RESULT, asdict(Trained(len(now.coordinates), self.config.sampling.n_samples)))
        logged, good = max(run.store.history(run.id, "energy"), default=-1), None
        pace = Pace(train, run.store.history(run.id, CLOCK), self.began) if train.minutes else None
        indices, total = (count(first), None) if pace else (range(first, wanted[-1]), wanted[-1])
        name += f" ({train.minutes:g} min)" if pace else ""
        try:
            for index in progress(indices, name, initial=first, total=total, leave=None):
                following, metrics = self._advance_by(pace, now) if pace else self._advance(now)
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

    def _advance_by(self, pace: Pace, now: Checkpoint) -> tuple[Checkpoint, dict[str, object]]:
        now = pace.entered(now)
        following, metrics = self._advance(now)
        clock, n_samples = pace.charged(now), as_run(self.config, now).n_samples(now.step)
        timed = {CLOCK: clock.seconds, "samples": n_samples * cast(int, metrics["batches"])}
        return replace(following, clock=clock), metrics | timed

    def _advance(self, now: Checkpoint) -> tuple[Checkpoint, dict[str, object]]:
        rate = self.config.train.rate(now.step, now.clock.seconds)
        following, metrics = (self.engine or self).step(as_run(self.config, now), now, rate)
        return following, metrics | {"learning_rate": rate}

    def step(self, config: Config, now: Checkpoint, rate: float) -> tuple[Checkpoint, dict[str, object]]:
        """A pure function of the checkpoint, which is why a resumed run is the same run."""
        setup, index = setup_for(config), now.step
        layout = replace(setup.layout(config, index), power=config.sampling.power)
        seed = derive_seed(config.seed, "train", index)
        phases = [replace(config.train.phase(i), start=0) for i in (index - 1, index)]
        is_checked = index % CHECK_EVERY == 0 or phases[0] != phases[1]

        def attempt(psi: Wavefunction) -> tuple[Taken, Chains]:
            chains = Chains(setup.system, layout, seed, now.positions.get(str(MAIN)))
            if passes := config.sampling.guided_passes:
                chains = GuidedChains(chains, setup.guide(config), passes, now.guide)
            if phases[0] == phases[1]:  # otherwise every stream burns in again, under the new wave function
                chains.positions, chains.draws = dict(now.positions), dict(now.draws)
            taken = take_step(
                self.rule,
                now.rule_state,
                psi,
                chains,
                budget=self.budget,
                index=index,
                displacement=lambda direction: -rate * direction,
                backend=self.backend,
                check=chains.local_energies if is_checked else None,
            )
            return taken, chains

        psi = setup.template(phases[1]).at(now.coordinates)
        with blaming_signs(psi, setup.system.hamiltonian):
            taken, chains = falling_back(
                attempt, psi.in_double() if now.in_double and not is_checked else psi
            )
        # The rule's notes go first, so that none can replace a measurement.
        metrics = {**taken.update.summary(), **self._measure(taken, layout)}
        coordinates = now.coordinates - rate * taken.update.direction
        guide = chains.weights if isinstance(chains, GuidedChains) else None
        following = Checkpoint(
            index + 1,
            coordinates,
            taken.state,
            chains.positions,
            chains.draws,
            guide=guide,
            in_double=not taken.psi.mixed,
        )
        return following, metrics

    def _measure(self, taken: Taken, layout: Layout) -> dict[str, object]:
        mean, error, variance = energy(taken.batch)
        metrics: dict[str, object] = {
            "energy": mean,
            "energy_error": error,
            "energy_variance": variance,
            "acceptance": taken.batch.acceptance,
            "batches": len(taken.batches),
            "solves": taken.n_solves,
            "seconds": taken.seconds | {"step": sum(taken.seconds.values())},
        }
        if layout.power != 2:
            check_weights(taken.batch)
            metrics["effective_samples"] = taken.batch.effective_samples
        exact = setup_for(self.config).exact_energies(layout.fields)
        if exact is not None and exact.mean():
            metrics["relative_error"] = (mean.real - exact.mean()) / abs(exact.mean())
        if self.observer:
            metrics[self.observer.name] = self.observer.measure(taken)
        return metrics
