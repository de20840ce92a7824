from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from srlab.config.checks import check_gaps
from srlab.config.coercion import annotations
from srlab.config.models import ModelSettings, Pairs, Rbm
from srlab.config.physics import Sampling, Train
from srlab.config.schema import Config
from srlab.config.stages import Evaluation
from srlab.config.stored import restored
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.rules import AutoSR
from srlab.stages.results import EVALUATE, OBSERVE, OVERLAP, TRAIN, Stage

_EVALUATING = 0.1  # of the minutes, on top of them
_FEWEST, _MOST, _CHAINS = 2048, 2**19, 64  # of the evaluation's samples
_LANCZOS_COST = 10  # samples of the energy that one of a Lanczos step counts as, for each site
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
        length = max(4, changed.get("n_samples", min(max(affordable, _FEWEST), _MOST)) // _CHAINS)
        own = Evaluation(
            length * _CHAINS,
            length=length,
            sweeps=1,
            burn_in=20,
            lanczos_samples=min(max(affordable // (_LANCZOS_COST * self.n_sites), 64), 2048),
            observable_samples=min(length * _CHAINS, given.n_samples),
        )
        return replace(own, **changed)


PLAN = Stage(
    "plan", Plan, about="Short trials, and the model, start, sector and schedule that were chosen from them."
)


def questions(config: Config) -> list[Config]:
    """Each state that is asked for, in the physical frame, with a model that only serves to check it."""
    facts = config.system.facts
    require(not facts.is_family, "system.field", "solve needs one Hamiltonian, not a family")
    require(not config.compute.distributed, "compute.distributed", "several processes have no common clock")
    system = config.system if facts.sign_rule == "none" else replace(config.system, sign_rule="none")  # type: ignore[call-arg]
    model: ModelSettings = Pairs(1) if facts.has_fixed_sz or facts.electrons else Rbm(complex=True)
    plain = replace(config, system=system, model=model, sampling=Sampling(), update=AutoSR(), train=Train())
    return check_gaps(plain)


EXPERIMENT = Experiment(
    stages=(PLAN, TRAIN, EVALUATE, OBSERVE, OVERLAP),
    trainings=questions,
    rules=lambda _: [AutoSR()],
    has_minutes=True,
)
