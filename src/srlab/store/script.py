"""A script's tracked run, over any number of drivers."""

import time
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager
from numbers import Real

import netket as nk
import numpy as np
from jax.typing import ArrayLike

from srlab.sampling.wavefunction import count_coordinates
from srlab.store.digests import digest
from srlab.store.formats import HAMILTONIAN
from srlab.store.internals import hamiltonian_of
from srlab.store.journal import EVERY_STEP
from srlab.store.names import Name
from srlab.store.repair import TIME
from srlab.store.run import RESULT, Run
from srlab.store.values import read


class Script:
    def __init__(self, run: Run, params: Mapping[Hashable, str], described: Mapping[str, str]) -> None:
        """`described` has the params that someone else gave the run."""
        self.run, self._params = run, params
        self.next_step = 0
        self.stored_until = 0  # the steps before it were logged by a process that was killed
        self._described: dict[Hashable, str] = dict(described.items())
        self._is_first = True
        self._clock = time.perf_counter()

    def working(self, driver: nk.driver.AbstractDriver) -> AbstractContextManager[None]:
        self.run.save(RESULT, _sizes(driver))
        if (hamiltonian := hamiltonian_of(driver)) is not None:
            self.run.store.log(self.run.id, tags={HAMILTONIAN: digest(hamiltonian)})
        return self.run.working(self._news(_describe(driver)))

    def pass_over(self, driver: nk.driver.AbstractDriver) -> None:
        """In place of `working`, for a driver whose steps the run has already."""
        self._news(_describe(driver))

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def log(self, step: ArrayLike, log_data: Mapping[str, object], driver: nk.driver.AbstractDriver) -> None:
        """Steps only rise: a new driver's follow the last one's, and times are counted."""
        logged = read(log_data)  # waits for the step's results, so it comes before the clock is read
        given = {name.alias or "/".join(map(str, name.path)): x for name, x in logged.numbers.items()}
        extras: dict[str, complex] = {EVERY_STEP: time.perf_counter() - self._clock}
        extras |= _sampled(driver, given.get("batches"), is_ours="sr" in log_data)
        when = np.asarray(step).item()
        if isinstance(when, int):
            self.next_step = max(self.next_step, when)
        else:
            extras[TIME] = when
        numbers = logged.numbers | {Name((key,)): x for key, x in extras.items() if key not in given}
        if self.next_step >= self.stored_until:
            self.run.record(numbers.items(), self.next_step, logged.arrays)
        self.next_step += 1
        for name in logged.left_out:
            self.run.warn(
                f"The log's entry {'/'.join(map(str, name.path))!r} holds no numbers, and is left out."
            )
        self.start_clock()

    def _news(self, described: dict[str, str]) -> dict[Hashable, object]:
        """A param cannot change, so a later value is filed under the step from which it holds."""
        now: dict[Hashable, str] = {}
        for key, value in self._params.items():
            now[f"user.{key}" if described.get(str(key), value) != value else key] = value
        now.update(described.items())
        before, is_first = self._described, self._is_first
        self._described, self._is_first = now, False
        changed = {
            key: value for key, value in now.items() if before.get(key, value if is_first else None) != value
        }
        return {**(now if is_first else {}), f"from_step_{self.next_step}": changed}


def _n_samples(driver: nk.driver.AbstractDriver) -> int:
    return getattr(driver.state, "n_samples", 0)


def _sizes(driver: nk.driver.AbstractDriver) -> dict[str, int]:
    return {"n_parameters": count_coordinates(driver.state.parameters), "n_samples": _n_samples(driver)}


def _describe(driver: nk.driver.AbstractDriver) -> dict[str, str]:
    described: dict[str, object] = {**_sizes(driver), "driver": type(driver).__name__}
    if rule := getattr(driver, "rule", None):
        described["driver.rule"] = rule
    elif isinstance(shift := getattr(driver, "diag_shift", None), Real):
        described["driver.diag_shift"] = shift
    return {key: str(value) for key, value in described.items()}


def _sampled(driver: nk.driver.AbstractDriver, batches: complex | None, is_ours: bool) -> dict[str, complex]:
    """NetKet's optimisers draw one batch a step. Its integrators do not say how many they draw."""
    if batches is None and not is_ours and isinstance(driver, nk.driver.AbstractOptimizationDriver):
        batches = 1
    if batches is None or not _n_samples(driver):
        return {}
    return {"batches": batches, "samples": batches * _n_samples(driver)}
