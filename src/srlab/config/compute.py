"""The sections that say where a run happens. `jobs.slurm` is put into the types that submitit computes with."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from srlab.config.coercion import Count, Positive
from srlab.errors import SettingError, require, suggestion
from srlab.redaction import revealed

Options = dict[str, Any]

_COUNTS = ("nodes", "ntasks_per_node", "array_parallelism", "cpus_per_task", "cpus_per_gpu")
_LISTS = ("setup", "teardown", "srun_args")
_SWITCHES = ("stderr_to_stdout", "use_srun")
_FLAGS = (
    *("job_name", "partition", "qos", "account", "comment", "wckey", "dependency", "mail_type", "mail_user"),
    *("mem", "mem_per_gpu", "mem_per_cpu", "num_gpus", "gpus_per_node", "gpus_per_task", "gres"),
    *("constraint", "exclude", "nodelist", "exclusive"),
)
_EXTRA = "additional_parameters"
KEYS = (*_COUNTS, *_LISTS, *_SWITCHES, *_FLAGS, "time", "signal_delay_s", _EXTRA)
_READ_BY_SUBMITIT = ("time", "nodes", "ntasks_per_node")
_SIGNAL_DELAY = 90  # submitit's default


@dataclass(frozen=True)
class Compute:
    precision: Literal["mixed", "double"] = "mixed"
    memory_gib: Positive | None = None
    host_devices: Count | None = None
    distributed: bool = False


@dataclass(frozen=True)
class Jobs:
    executor: Literal["local", "slurm"] = "local"
    workers: Count = 1
    timeout_min: Count = 1440
    slurm: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.executor == "slurm":
            self.slurm_options()

    def slurm_options(self) -> Options:
        """The arguments for submitit. Raises `SettingError` for any that could not work."""
        own = {key: value for key, value in revealed(self.slurm).items() if value is not None}
        for key in own:
            hint = f"{suggestion(key, KEYS)} Other flags of sbatch go under {_EXTRA}"
            require(key in KEYS, f"slurm.{key}", f"unknown key; {hint}")
        own |= _lifted(own.get(_EXTRA, {}))
        options = {"job_name": "srlab", "time": self.timeout_min, "array_parallelism": self.workers}
        options |= {key: _typed(key, value) for key, value in own.items()}
        _check_together(options, "slurm.time" if "time" in own else "timeout_min")
        return options


def _lifted(extra: object) -> Options:
    """submitit must know the time limit and the number of tasks, wherever they were given."""
    if not isinstance(extra, Mapping):
        raise SettingError(f"slurm.{_EXTRA}", "expected a section of 'flag: value' lines")
    flags = {str(flag).replace("-", "_"): value for flag, value in extra.items() if value is not None}
    require("array" not in flags, f"slurm.{_EXTRA}.array", "srlab makes the array; jobs.workers is its limit")
    lifted = {key: flags.pop(key) for key in _READ_BY_SUBMITIT if key in flags}
    return lifted | {_EXTRA: {flag: _flag(f"{_EXTRA}.{flag}", value) for flag, value in flags.items()}}


def _typed(key: str, value: object) -> object:
    if key == "time":
        return _minutes(value)
    if key in _COUNTS or key == "signal_delay_s":
        lowest = 1 if key in _COUNTS else 0
        is_count = str(value).isdecimal() and int(str(value)) >= lowest
        require(is_count, f"slurm.{key}", f"expected a whole number, at least {lowest}, not '{value}'")
        return int(str(value))
    if key in _LISTS:
        items = value if isinstance(value, list) else [value]
        is_text = not any(isinstance(item, dict | list) for item in items)
        require(is_text, f"slurm.{key}", "expected a list of texts; quote one that has a colon")
        return [str(item) for item in items]
    if key in _SWITCHES:
        require(value in (True, False), f"slurm.{key}", f"expected true or false, not '{value}'")
    return _flag(key, value) if key in _FLAGS else value


def _flag(key: str, value: object) -> object:
    """It becomes one #SBATCH line."""
    is_one = not isinstance(value, dict | list) and "\n" not in str(value)
    require(is_one, f"slurm.{key}", "expected a single value on one line")
    require(value is not False, f"slurm.{key}", "sbatch has no false; leave the key out")
    return value


def _minutes(time: object) -> int:
    """Any of sbatch's formats, rounded up as Slurm does. Zero is no limit."""
    text = str(time).strip()
    if text.upper() in ("INFINITE", "UNLIMITED"):
        return 0
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match is None:
        formats = "minutes, hours:minutes:seconds or days-hours:minutes"
        raise SettingError("slurm.time", f"expected {formats}, not '{text}'")
    days, parts = match[1], [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    seconds = 86_400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    return -(-seconds // 60)


def _check_together(options: Options, time_key: str) -> None:
    delay = options.get("signal_delay_s", _SIGNAL_DELAY)
    cause = f"leaves no time to work: a job is requeued {delay} s (slurm.signal_delay_s) before its limit"
    require(not 0 < 60 * options["time"] <= delay, time_key, cause)
    if not options.get("use_srun", True):
        alone = options.get("nodes", 1) * options.get("ntasks_per_node", 1) == 1
        require(alone, "slurm.use_srun", "only srun can start several nodes or tasks")
