"""What an experiment's `settings.py` declares, as `EXPERIMENT`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from srlab.config.physics import UpdateSection
from srlab.config.schema import Config
from srlab.rules import Rule
from srlab.stages.results import Stage
from srlab.stages.revisions import Revisions, revisions_of


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """
    Attributes:
        stages: all that it runs. Their revisions are part of its identity.
        sections: its own top-level config keys, each with its dataclass.
        trainings: one config for each pair of system and model that it trains.
        rules: those it applies besides the config's `update` and the stages' own.
        check: raises `SettingError` for a config that it cannot run.
        follows_clock: whether it can train under `train.minutes`, which leaves the number of steps open.
        chooses: the sections that it fills in itself. It then takes the top-level `minutes`, for all that it does.
        revision: raise it when the same config comes to run other stages.
    """

    stages: Sequence[Stage[object]]
    sections: Mapping[str, type] = field(default_factory=dict)
    trainings: Callable[[Config], list[Config]] = lambda config: [config]
    rules: Callable[[Config], Sequence[UpdateSection]] = lambda _: ()
    check: Callable[[Config], None] = lambda _: None
    follows_clock: bool = False
    chooses: tuple[str, ...] = ()
    revision: int = 1

    def revisions(self, name: str, rules: Iterable[Rule]) -> Revisions:
        return revisions_of(self.stages, rules) | ({name: self.revision} if self.revision != 1 else {})

    def given(self, dumped: Mapping[str, Any]) -> dict[str, Any]:
        """Of a config, the keys that hold for the run."""
        return {key: value for key, value in dumped.items() if key not in self.chooses}

    def every_rule(self, config: Config) -> list[UpdateSection]:
        return [config.update, *self.rules(config)]
