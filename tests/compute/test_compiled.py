from unittest.mock import Mock

import jax
import pytest
from commands import TINY, run_here

from srlab.compute.compiled import release_if_crowded


def test_code_is_released_only_near_the_limit(tmp_path, monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(1))
    monkeypatch.setattr("gc.collect", lambda: None)
    release_if_crowded(tmp_path)  # as on a system without these files
    (tmp_path / "sys/vm").mkdir(parents=True)
    (tmp_path / "self").mkdir()
    (tmp_path / "sys/vm/max_map_count").write_text("100\n")
    for used, expected in ((50, []), (90, [1])):
        (tmp_path / "self/maps").write_text("a map\n" * used)
        release_if_crowded(tmp_path)
        assert cleared == expected


def test_a_training_run_asks_for_room(folder, monkeypatch):
    monkeypatch.setattr("srlab.stages.train.release_if_crowded", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        run_here(TINY, "experiment=train")
