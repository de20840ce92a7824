"""The checkpoints of a user's own script. Only the script knows its model, so the caller supplies a state."""

import copy
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING

from srlab.errors import InputError, require
from srlab.experiments.page.tracked import Tracked
from srlab.store.formats import DamagedError
from srlab.store.journal import Journal, Point
from srlab.store.run import Run

if TYPE_CHECKING:
    import netket as nk

    from srlab.store.trees import Tree


class SavedScript:
    def __init__(self, tracked: Tracked, step: int | None) -> None:
        self._info, self._journal = tracked.info, Journal(Run(tracked.store, tracked.info.id))
        self._points, self._asked = self._journal.points(), step
        self._chosen: tuple[int, Tree] | None = None
        if step is not None and step not in (steps := sorted({point.step for point in self._saved()})):
            known = ", ".join(map(str, steps))
            raise InputError(f"step {step} of '{self._info.name}' is not saved; the saved steps are: {known}")

    @property
    def step(self) -> int:
        return self._choose()[0]

    def state(self, like: "nk.vqs.VariationalState | None") -> "nk.vqs.VariationalState":
        """A copy of `like` with the saved variables and the saved chains or, if those do not fit, its own burnt in."""
        import netket as nk
        from flax.serialization import from_state_dict, to_state_dict

        from srlab.sampling.chain_states import burn_in, restore_chains, save_chains

        saved = self._choose()[1]
        advice = f"a script's run has no model; build yours and pass it, as in load({self._info.name!r}, state=vstate)"
        require(like is not None, "state", advice)
        cause = f"must be a NetKet variational state, not a {type(like).__name__}"
        require(isinstance(like, nk.vqs.VariationalState), "state", cause)
        own = to_state_dict(like)
        ours, theirs = _shapes(saved["variables"]), _shapes(own["variables"])
        for key in sorted(ours | theirs):
            cause = f"{key} is {theirs.get(key, 'missing')}, but in the run it is {ours.get(key, 'missing')}"
            require(ours.get(key) == theirs.get(key), "state", cause)
        state = from_state_dict(like, own | {"variables": saved["variables"]})
        if chains := getattr(like, "sampler_state", None):
            fits = _shapes(saved.get("sampler_state", {})) == _shapes(save_chains(chains))
            state.sampler_state = (
                restore_chains(chains, saved["sampler_state"]) if fits else copy.deepcopy(chains)
            )
            if not fits or self.step == 0:
                burn_in(state)
        return state

    def _saved(self) -> list[Point]:
        if not self._points:
            cause = "its logger had no checkpoint_every, so it holds only metrics"
            raise InputError(f"'{self._info.name}' has no saved state: {cause}")
        return self._points

    def _choose(self) -> tuple[int, "Tree"]:
        if self._chosen is None:
            self._chosen = self._read()
            step = self._chosen[0]
            if self._asked is None and (not self._info.finished or step < self._points[-1].step):
                cause = "has a damaged checkpoint" if self._info.finished else "is unfinished"
                warnings.warn(
                    f"'{self._info.name}' {cause}; loading its last good checkpoint, step {step}",
                    stacklevel=2,
                )
        return self._chosen

    def _read(self) -> tuple[int, "Tree"]:
        """Of one step's checkpoints, the state in which a call ended comes before the next call's start."""
        points = sorted(self._saved(), key=lambda point: (-point.step, point.call, not point.stopped))
        for point in points:
            with suppress(DamagedError):
                if self._asked in (None, point.step) and (packed := self._journal.load(point)):
                    return point.step, packed.unpack()["driver"]["state"]
        raise DamagedError(f"the checkpoint of '{self._info.name}' is damaged")


def _shapes(tree: "Tree") -> dict[str, str]:
    import jax
    import numpy as np

    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): f"{np.asarray(x).dtype}{list(np.shape(x))}" for path, x in leaves}
