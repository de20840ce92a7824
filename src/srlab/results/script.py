"""The checkpoints of a user's own script. Only the script knows its model, so the caller supplies a state."""

import copy
import warnings
from contextlib import suppress
from functools import cached_property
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
        if step is not None and step not in (steps := sorted({point.step for point in self._saved()})):
            known = ", ".join(map(str, steps))
            raise InputError(f"step {step} of '{self._info.name}' is not saved; the saved steps are: {known}")

    @property
    def step(self) -> int:
        return self._chosen[0]

    def state(self, like: "nk.vqs.VariationalState | None") -> "nk.vqs.VariationalState":
        """A copy of `like` with the saved variables and the saved chains or, if those do not fit, its own burnt in."""
        import netket as nk
        from flax.serialization import from_state_dict, to_state_dict

        from srlab.sampling.chain_states import burn_in, restore_chains, save_chains

        saved = self._chosen[1]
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

    @cached_property
    def _chosen(self) -> tuple[int, "Tree"]:
        """Of one step's checkpoints, the state in which a call ended comes before the next call's start."""
        name, finished = self._info.name, self._info.finished
        for point in sorted(self._saved(), key=lambda point: (-point.step, point.call, not point.stopped)):
            with suppress(DamagedError):
                if self._asked in (None, point.step) and (packed := self._journal.load(point)):
                    break
        else:
            raise DamagedError(f"the checkpoint of '{name}' is damaged")
        if self._asked is None and (not finished or point.step < self._points[-1].step):
            cause = "has a damaged checkpoint" if finished else "is unfinished"
            warnings.warn(
                f"'{name}' {cause}; loading its last good checkpoint, step {point.step}", stacklevel=2
            )
        return point.step, packed.unpack()["driver"]["state"]


def _shapes(tree: "Tree") -> dict[str, str]:
    import jax
    import numpy as np

    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): f"{np.asarray(x).dtype}{list(np.shape(x))}" for path, x in leaves}
