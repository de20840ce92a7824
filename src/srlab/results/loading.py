"""`srlab.load`. NetKet is imported only when a state or a Hamiltonian is asked for."""

import warnings
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from omegaconf import DictConfig

from srlab.config.coercion import Whole, build, dump
from srlab.config.interpolation import frozen
from srlab.config.stages import Evaluation
from srlab.config.text import Section
from srlab.errors import InputError, RunError, require
from srlab.experiments.page.measured import added_to, merged
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.trainings import trainings
from srlab.experiments.sources import SourceRun, only, same_trajectory, sources
from srlab.results.listing import result_of, typed
from srlab.results.options import Options
from srlab.results.script import SavedScript
from srlab.rules import AutoSR, Rule
from srlab.stages.results import OBSERVE, TRAIN, Observed
from srlab.stages.revisions import Revisions, differences, recorded, revisions_of
from srlab.stages.saved import SECTIONS, Saved
from srlab.store.lookup import RunIndex
from srlab.store.store import STAGE

if TYPE_CHECKING:
    import netket as nk

    from srlab.physics.networks.adapters import Model
    from srlab.results.observables import Asked
    from srlab.results.state import Trained


def load(
    run: str,
    *,
    step: int | None = None,
    field: float | None = None,
    trust: bool = False,
    model: "Model | None" = None,
    hamiltonian: "nk.operator.DiscreteOperator | None" = None,
    state: "nk.vqs.VariationalState | None" = None,
) -> "Result":
    """A tracked run's state, Hamiltonian, config and metrics. [Loading a result](results.md) is the guide.

    It reads the store that the commands use: `mlruns/` in the working directory, or `MLFLOW_TRACKING_URI`.

    Args:
        run: a name, which means the run of that name last worked on, or the id of an experiment, a training
            run or a script's run.
        step: a saved checkpoint. By default the one at which the run ended, or else its last good one.
        field: for a family, the field of the state and of the Hamiltonian.
        trust: whether the run's system and model factories may be imported, which runs their code. One that now builds
            another Hamiltonian or model is refused.
        model: a Flax module to use in place of the run's model factory.
        hamiltonian: a NetKet operator to use in place of the run's system factory.
        state: for a script that had `checkpoint_every`, a variational state of its model. The result's `state` is a
            copy of it with the saved parameters.

    Example:
        driver.run(3, out=srlab.MLflowLog("to-load", checkpoint_every=50))
        run = srlab.load("to-load", state=vstate)
        print(run.config.n_samples, run.metrics["energy"], run.state.expect(hamiltonian))
    """
    require(isinstance(run, str), "run", f"must be a name or an id, not {run!r}")
    is_step = step is None or (isinstance(step, Integral) and not isinstance(step, bool))
    require(is_step, "step", f"must be a whole number, not {step!r}")
    options = Options(field, trust, model, hamiltonian, state)
    index = RunIndex()
    name, at = index.split(run)
    require(None in (at, step) or at == step, "step", f"is {step}, but '{run}' names another")
    return Result(Tracked(index.store, index.find(name)), step if at is None else at, options)


class Result:
    """What `srlab.load` returns. Each part is read when it is first used, and then kept."""

    def __init__(self, tracked: Tracked, step: int | None, options: Options) -> None:
        self._tracked, self._options, self._step = tracked, options, step
        self._sources = sources(tracked)
        self._script = SavedScript(tracked, step) if tracked.info.tags[STAGE] == "script" else None
        cause = "is for a script's run; this one knows its own model"
        require(options.state is None or self._script, "state", cause)
        if self._script:
            if options.state is not None:
                self.state  # noqa: B018  # a state that does not fit is refused at once
        elif step is not None:
            self._source.saved.require_step(step)
        if len(self._sources) == 1 and self._source.saved.steps:
            self._check()

    def __repr__(self) -> str:
        at = "" if self._step is None else f" at step {self._step}"
        return f"<srlab run {self._tracked.info.name!r}{at}, {self._tracked.info.id}>"

    @cached_property
    def state(self) -> "nk.vqs.MCState":
        """The `netket.vqs.MCState`, in the physical frame, with the run's sampler and projection, and its chains burnt in."""
        if self._script:
            return self._script.state(self._options.state)
        step = self.step  # a run without a checkpoint says so first
        return self._trained.state(step)

    @cached_property
    def hamiltonian(self) -> "nk.operator.DiscreteOperator":
        """The NetKet operator, in the run's units and without its sign rule."""
        return self._trained.hamiltonian()

    @cached_property
    def config(self) -> DictConfig:
        """The resolved config, or a script's params, as a read-only OmegaConf `DictConfig`."""
        return _Config(frozen(_settings(self._tracked, self._sources)), flags={"readonly": True})

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A pandas `DataFrame` with one row a step. Several training runs are indexed by run id and step."""
        store, frames = self._tracked.store, {}
        if not self._sources:
            return _by_step(store.metrics(self._tracked.info.id) if self._script else {})
        # A run that was extended later is cut to this experiment's length, or to a later `step`. Of two cuts, the longer stays.
        for source in sorted(self._sources, key=lambda each: each.end or 0):
            end = max(source.end, self._step or 0) - 1 if source.end else None
            frames[source.run_id] = _by_step(store.metrics(source.run_id)).loc[:end]
        if len(self._sources) > 1:
            return pd.concat(frames, names=["run"]).sort_index()
        return frames[self._sources[0].run_id]

    @property
    def id(self) -> str:
        """The run's id in MLflow."""
        return self._tracked.info.id

    @property
    def energy(self) -> float:
        """The final state's total energy, as the report gives it: from fresh chains, or a sum over all states.

        A script has no evaluation, and gives its last step's. It is NaN where there is no sound one, as at an earlier `step`.
        A family gives the mean over its fields, or that of `field` if it was evaluated there.
        """
        return self._result["energy"]

    @property
    def energy_error(self) -> float:
        """One standard error of `energy`, which is 0 for a sum."""
        return self._result["energy_error"]

    @property
    def variance(self) -> float:
        """The variance of the local energy."""
        return self._result["variance"]

    @property
    def observables(self) -> pd.DataFrame:
        """What the config listed and `measure` has added, with the columns `name`, `label`, `value` and `error`."""
        if self._script:
            return _frame(merged(added_to(self._tracked, self.id, self._step)))
        own = {"train": self._source.run_id, "step": str(self._step)}.items()
        staged = [run for run in self._tracked.store.tagged(STAGE, OBSERVE.name) if own <= run.params.items()]
        # An experiment has those of its own config, whatever others have measured of the same state.
        listed = {record.run_id for record in self._tracked.records("observe", required=False)}
        is_training = self._tracked.info.tags[STAGE] == TRAIN.name
        found = [
            self._tracked.result(OBSERVE, run.id)
            for run in staged
            if run.id in listed or (is_training and run.finished)
        ]
        return _frame(merged([*found, *added_to(self._tracked, self._source.run_id, self._step)]))

    def measure(
        self, observables: "Asked", *, graph: object = None, n_samples: int = 16_384, seed: int = 0
    ) -> pd.DataFrame:
        """Measures [observables](physics.md#observables) and stores them with the run, for `observables` and its report.

        Args:
            observables: a list of built-in names, and of dicts from your own names to NetKet operators.
            graph: the NetKet lattice, for a script's run or a factory that returned none.
            n_samples: how many to draw.
            seed: that of the chains.
        """
        from srlab.results.observables import Subject, measure_loaded

        settings, seed = build(Evaluation, {"n_samples": n_samples}), build(Whole, seed, "seed")
        source = self.id if self._script else self._source.run_id
        subject = Subject.of_script(self.state) if self._script else self._trained.subject(self.step)
        store, info = self._tracked.store, self._tracked.info
        return _frame(
            measure_loaded(store, info, source, self.step, subject, observables, graph, settings, seed)
        )

    def export(self, folder: str | Path) -> Path:
        """Writes `folder/load.py`, which [defines `state`](results.md#export) with NetKet alone, and returns its path.

        Args:
            folder: where to write. It is made if need be.
        """
        from srlab.results.export import export

        return export(
            self.state, Path(folder), f"'{self._tracked.info.name}' at step {self.step}, run {self.id}"
        )

    @cached_property
    def _result(self) -> dict[str, float]:
        source = None if self._script or not self._sources else self._source  # it asks for one of several
        found = [run for run in trainings(self._tracked) if not source or run.record.run_id == source.run_id]
        if self._script and self._step is not None:
            is_final = self._step == len(self.metrics)
        else:
            is_final = not (found and found[0].evaluation) or found[0].evaluation.params["step"] == str(
                self._step
            )
        return result_of(found[0] if found and is_final else None, self._options.field)

    @property
    def step(self) -> int:
        """The number of updates that `state` has had."""
        if self._script:
            return self._script.step
        return self._source.last_good_step() if self._step is None else int(self._step)

    @property
    def revisions(self) -> dict[str, int]:
        """The revisions of the training stage and of the update rule that made the run."""
        return _revisions(self._source.saved)[0]

    @property
    def _source(self) -> SourceRun:
        if self._script:
            name = self._tracked.info.name
            raise InputError(f"'{name}' is a script's run, with no Hamiltonian or revisions")
        return only(self._tracked, self._sources)

    @cached_property
    def _trained(self) -> "Trained":
        saved = self._source.saved
        from srlab.results.state import Trained

        return Trained(saved, self._options)

    def _check(self) -> None:
        """Fixes the step, as a live run goes on, and says what a user would not expect."""
        source = self._source
        if self._step is None:
            try:
                self._step = source.last_good_step()
            except InputError as error:  # its metrics and config are still of use
                warnings.warn(str(error), stacklevel=4)
                return
            if cause := source.shortfall(self._step):
                warnings.warn(f"{cause}; loading its last good checkpoint, step {self._step}", stacklevel=4)
        self._options.check(source.saved.config)
        if changed := differences(*_revisions(source.saved)):
            warnings.warn(f"'{source.name}' was trained by {changed}", stacklevel=4)


class _Config(DictConfig):
    """`config.update` is the section. A mapping's method of that name has no use on a read-only one."""

    @property
    def update(self) -> object:  # type: ignore[override]
        return self.__getattr__("update")


def _settings(tracked: Tracked, found: list[SourceRun]) -> Section:
    """An experiment's own config, but a search's has the settings of the trial that it stands for."""
    whole = dump(tracked.config) if tracked.stored_config else {}
    whole |= {"jobs": tracked.stored_config["jobs"]} if "jobs" in tracked.stored_config else {}
    with suppress(RunError):  # without a checkpoint, a training run's params are all there is
        if len(found) == 1 and not (whole and same_trajectory(tracked.config, found[0].saved.config)):
            own = _own_config(found[0])
            own |= {key: whole.get(key, {}) | own[key] for key in ("train", "compute")}
            return {"name": tracked.info.name} | whole | own
    return whole or {key: typed(text) for key, text in sorted(tracked.info.params.items())}


def _own_config(source: SourceRun) -> dict[str, Section]:
    """Only the keys that its trajectory depends on: a training run does not record the others."""
    config = dump(source.saved.config)
    own = {key: config[key] for key in ("seed", *SECTIONS)}
    del own["train"]["checkpoint_every"]
    if source.end and not source.saved.config.train.minutes:
        own["train"]["steps"] = source.end
    return own | {"compute": {"precision": config["compute"]["precision"]}}


def _frame(observed: Observed | None) -> pd.DataFrame:
    return pd.DataFrame(
        map(vars, observed.values if observed else []), columns=["name", "label", "value", "error"]
    )


def _by_step(metrics: dict[str, dict[int, float]]) -> pd.DataFrame:
    return pd.DataFrame(metrics, dtype=float).sort_index().rename_axis("step")


def _revisions(saved: Saved) -> tuple[Revisions, Revisions]:
    """Those that made the run, and today's. Those of a rule's factory are not known today."""
    rule = saved.config.update
    now = revisions_of([TRAIN], [rule] if isinstance(rule, Rule) else [])
    then = dict.fromkeys(now, 1) | recorded(saved.info)
    if type(rule) is AutoSR and saved.checkpoints.began_without(["gains"]):
        then["AutoSR"] = 0  # it has the fingerprint of revision 1
    return then, now
