"""The states that the study compares."""

from collections.abc import Callable
from typing import NamedTuple

from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.context import Context
from srlab.store.formats import decode_arrays, encode_arrays


class StoredState(NamedTuple):
    """What identifies it in the store. It is loaded only for a stage that has no stored result."""

    identity: dict[str, object]
    load: Callable[[], Wavefunction]


def save_state(context: Context, run_id: str, name: str, psi: Wavefunction) -> None:
    context.store.write(run_id, f"{name}.npz", encode_arrays({}, {"coordinates": psi.coordinates}))


def load_state(context: Context, run_id: str, name: str, like: Wavefunction) -> Wavefunction:
    data = context.store.read(run_id, f"{name}.npz") or b""
    return like.at(decode_arrays(data, f"the fitted state of run {run_id}")[1]["coordinates"])
