from srlab.config.checks import check_training
from srlab.config.schema import Config
from srlab.errors import SettingError, require
from srlab.experiments.definition import Experiment
from srlab.stages.results import EVALUATE, OBSERVE, OVERLAP, TRAIN


def _trainings(config: Config) -> list[Config]:
    require(len({gap.name for gap in config.gaps}) == len(config.gaps), "gaps", "two have the same name")
    check_training(config)
    found = [config]
    for index, gap in enumerate(config.gaps):
        try:
            found.append(config.of_gap(gap))
            check_training(found[-1])
        except SettingError as error:
            raise SettingError(f"gaps.{index}.{error.key}", error.cause) from None
        is_other = (found[-1].system, gap.target) != (config.system, config.target)
        require(
            is_other,
            f"gaps.{index}",
            "is the run's own state; give it another target, or other keys of system",
        )
    return found


EXPERIMENT = Experiment(stages=(TRAIN, EVALUATE, OBSERVE, OVERLAP), trainings=_trainings, follows_clock=True)
