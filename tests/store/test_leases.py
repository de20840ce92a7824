"""Two hosts, each with locks of its own, on one tracking store."""

import threading
import time

import pytest

from srlab.errors import RunError
from srlab.store import leases
from srlab.store.location import Location
from srlab.store.run import claim
from srlab.store.store import STAGE, Store


@pytest.fixture
def host(folder, monkeypatch):
    uri = Store(Location(folder / "server")).location.mlflow_uri()
    monkeypatch.setattr("srlab.store.store.is_server", bool)
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.2)

    def on(name):
        class Elsewhere(Location):
            def _locks(self):
                (folder / name).mkdir(exist_ok=True)
                return folder / name

        return Store(Elsewhere(folder, uri))

    return on


def test_the_second_host_waits_for_as_long_as_the_first_works(host, capsys):
    first, second, order = host("a"), host("b"), []

    def compete():
        with claim(second, "train", {}, "shared") as run:
            order.append((run.id, second.last_seen(run.id).tags.get("still")))

    with claim(first, "train", {}, "shared") as run:
        (rival := threading.Thread(target=compete)).start()
        time.sleep(3.0)  # longer than a silent holder is waited for
        first.log(run.id, tags={"still": "mine"})
        order.append("first")
    rival.join()
    assert order == ["first", (run.id, "mine")] and "Waiting for another host" in capsys.readouterr().err
    (info,) = first.tagged(STAGE, "train")
    assert not [key for key in info.tags if "holder" in key]


@pytest.mark.parametrize("successor", ["a", "b"])
def test_a_silent_holder_loses_the_run_and_writes_no_more(host, successor, capsys):
    first = host("a")
    with claim(first, "train", {}, "shared") as run:
        first._leases[run.id][1]._released.set()  # as if suspended
        for lock in first._locks.values():
            lock.release()
        with claim(host(successor), "train", {}, "shared") as taken:
            assert taken.id == run.id and ("Waiting" in capsys.readouterr().err) == (successor == "b")
        time.sleep(4 * leases.BEAT_SECONDS)
        with pytest.raises(RunError, match="taken over"):
            first.write(run.id, "result.json", b"{}")
