"""The steps of a training run, from one checkpoint to a later one."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

from srlab.config.schema import Config
from srlab.errors import NumericalError
from srlab.launch.progress import progress
from srlab.regression.backends import Backend, default_backend
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chains import Chains, Layout
from srlab.sampling.statistics import energy
from srlab.stages.results import Trained
from srlab.stages.setup import setup_for
from srlab.stepping import Taken, take_step
from srlab.tracking.checkpoints import Checkpoint, Checkpoints
from srlab.tracking.run import RESULT
from srlab.updates import Rule
from srlab.updates.contract import first_state


class Observer(NamedTuple):
    """One more metric for each step. Runs differ by its name."""

    name: str
    measure: Callable[[Taken], float]


@dataclass(frozen=True)
class Loop:
    config: Config
    rule: Rule
    checkpoints: Checkpoints
    budget: int
    observer: Observer | None = None
    backend: Backend = field(default_factory=default_backend)

    def run(self, now: Checkpoint, wanted: list[int], name: str) -> None:
        run, config, first = self.checkpoints.run, self.config, now.step
        now = replace(now, rule_state=first_state(self.rule, len(now.coordinates)) | now.rule_state)
        run.save(RESULT, asdict(Trained(len(now.coordinates), config.sampling.n_samples)))
        logged, good = max(run.store.history(run.id, "energy"), default=-1), None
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

    def advance(self, now: Checkpoint) -> tuple[Checkpoint, dict[str, object]]:
        """A pure function of the checkpoint, which is why a resumed run is the same run."""
        config, setup, index = self.config, setup_for(self.config), now.step
        layout, rate = setup.layout(config, index), config.train.rate(index)
        seed = derive_seed(config.seed, "train", index)
        chains = Chains(setup.system, layout, seed, now.positions.get(str(MAIN)))
        phases = [replace(config.train.phase(i), start=0) for i in (index - 1, index)]
        if phases[0] == phases[1]:  # otherwise every stream burns in again, under the new wave function
            chains.positions, chains.draws = dict(now.positions), dict(now.draws)
        taken = take_step(
            self.rule,
            now.rule_state,
            setup.template(phases[1]).at(now.coordinates),
            chains,
            budget=self.budget,
            index=index,
            displacement=lambda direction: -rate * direction,
            backend=self.backend,
        )
        # The rule's notes go first, so that none can replace a measurement.
        metrics = {**taken.update.summary(), **self._measure(taken, layout), "learning_rate": rate}
        coordinates = now.coordinates - rate * taken.update.direction
        return Checkpoint(index + 1, coordinates, taken.state, chains.positions, chains.draws), metrics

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
        exact = setup_for(self.config).exact_energies(layout.fields)
        if exact is not None and exact.mean():
            metrics["relative_error"] = (mean.real - exact.mean()) / abs(exact.mean())
        if self.observer:
            metrics[self.observer.name] = self.observer.measure(taken)
        return metrics
