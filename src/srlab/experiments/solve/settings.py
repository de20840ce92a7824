from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from srlab.config.checks import check_gaps
from srlab.config.coercion import annotations
from srlab.config.models import Rbm
from srlab.config.physics import Sampling, Train
from srlab.config.schema import Config
from srlab.config.stages import Evaluation
from srlab.config.stored import restored
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.rules import AutoSR
from srlab.stages.results import EVALUATE, OBSERVE, OVERLAP, TRAIN, Stage

_EVALUATING = 0.1  # of the minutes, on top of them
_FEWEST, _MOST = 512, 2**19  # of the evaluation's samples
_LANCZOS_COST = 8  # samples of the energy that one of a Lanczos step counts as, for each site
CHOSEN = ("model", "sampling", "update", "train")  # the sections that it fills in itself


@dataclass(frozen=True)
class Trial:
    question: str  # what its race decided
    label: str
    run_id: str
    steps: int
    energy: float | None  # None if it diverged
    energy_error: float | None
    won: bool = False


@dataclass(frozen=True)
class Plan:
    """How one state is trained. It may go on from the plan `before`, whose minutes count among its own."""

    minutes: float
    sections: dict[str, Any]  # `CHOSEN`, the whole target, and the system if it has gained a sign rule
    samples_per_second: float
    n_sites: int
    seconds: float  # of choosing
    trials: list[Trial]
    precision: Literal["double", "mixed"]
    before: str | None = None

    def applied(self, config: Config) -> Config:
        kinds, config = (
            annotations(Config),
            replace(config, compute=replace(config.compute, precision=self.precision)),
        )
        return replace(config, **{key: restored(kinds[key], value) for key, value in self.sections.items()})

    def evaluation(self, given: Evaluation) -> Evaluation:
        """Sized by the time. A key that is not at its usual default stays."""
        changed = {
            key.name: value for key in fields(given) if (value := getattr(given, key.name)) != key.default
        }
        affordable = int(_EVALUATING * 60 * self.minutes * self.samples_per_second)
        n_samples = changed.get("n_samples", min(max(affordable, _FEWEST), _MOST))
        n_chains, stepped = (
            min(max(n_samples // 512 * 2, 16), 64),
            affordable // (_LANCZOS_COST * self.n_sites),
        )
        length = max(4, n_samples // n_chains)
        own = Evaluation(
            length * n_chains,
            length=length,
            sweeps=1,
            lanczos_samples=min(max(stepped, 64), 2048) if stepped >= 16 else 0,
            observable_samples=min(length * n_chains, given.n_samples),
        )
        return replace(own, **changed)


PLAN = Stage(
    "plan",
    Plan,
    revision=2,
    about="Short trials, and the model, start, sector and schedule that were chosen from them.",
)


def questions(config: Config) -> list[Config]:
    """Each state that is asked for, in the physical frame, with a model that only serves to check it."""
    facts = config.system.facts
    require(not facts.is_family, "system.field", "solve needs one Hamiltonian, not a family")
    require(not config.compute.distributed, "compute.distributed", "several processes have no common clock")
    system = config.system if facts.sign_rule == "none" else replace(config.system, sign_rule="none")  # type: ignore[call-arg]
    model = Rbm(1, complex=True)
    plain = replace(config, system=system, model=model, sampling=Sampling(), update=AutoSR(), train=Train())
    return check_gaps(plain)


EXPERIMENT = Experiment(
    stages=(PLAN, TRAIN, EVALUATE, OBSERVE, OVERLAP),
    trainings=questions,
    rules=lambda _: [AutoSR()],
    chooses=CHOSEN,
)
