"""Training by the clock. The clock here gives each step one second, so nothing is timed."""

import math

import numpy as np
import pandas as pd
import pytest
from commands import TINY, arrays, checkpoints, command, energies, run_here, stop_at
from loading import perform

import srlab
from srlab.training import timer

pytestmark = pytest.mark.slow
RAMP = "[{start: 40, n_samples: 16}, {start: 41, n_samples: 48, symmetry: translations}, {start: 100, spin_inversion: true}]"
TIMED = [
    "experiment=train",
    "system.field=1",
    f"train={{minutes: 0.2, steps: 100, warmup: 2, decay: cosine, ramp: {RAMP}}}",
]


@pytest.fixture(autouse=True)
def seconds_a_step(monkeypatch):
    def set_to(seconds):
        def charged(self, *arguments):
            self.mark = 0.0
            with monkeypatch.context() as patch:
                patch.setattr(timer.time, "monotonic", lambda: seconds)
                return real(self, *arguments)

        monkeypatch.setattr(timer.Timer, "charged", charged)

    real = timer.Timer.charged
    set_to(1.0)
    return set_to


def test_the_rate_the_ramp_and_the_end_follow_the_clock(folder):
    _, report = run_here(TINY, *TIMED)
    run = srlab.load("tiny")
    metrics = run.metrics
    assert metrics["clock"].tolist() == list(range(1, 13))
    assert metrics["samples"].tolist() == [32] * 5 + [48] * 7  # 41% of 12 s has passed after five steps
    rates = [0.02 * min(1, (i + 1) / 2) * math.cos(math.pi * i / 24) ** 2 for i in range(12)]
    np.testing.assert_allclose(metrics["learning_rate"], rates)
    page = (report / "index.html").read_text()
    assert "After 12 steps in 0.2 min" in page and "N_s = " in page
    assert (run.config.train.minutes, run.config.train.steps) == (0.2, 100)

    state = run.state
    summed = np.vdot(vector := state.to_array(), run.hamiltonian.to_sparse() @ vector).real
    assert summed == pytest.approx(pd.read_csv(report / "endpoint.csv")["summed_energy"][0], rel=1e-6)
    x = state.hilbert.all_states()
    np.testing.assert_allclose(state.log_value(x), state.log_value(np.roll(x, 1, axis=1)), atol=1e-12)
    earlier = srlab.load("tiny", step=4).state
    assert not np.allclose(earlier.log_value(x), earlier.log_value(np.roll(x, 1, axis=1)))

    before = energies(folder)
    perform(TINY, *TIMED, "name=again")
    assert energies(folder) == before and len(checkpoints(folder)) == 3


def test_a_stop_or_a_kill_neither_gives_time_nor_takes_any(tmp_path, monkeypatch, seconds_a_step):
    for name in ("whole", "stopped"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "whole")
    perform(TINY, *TIMED)
    monkeypatch.chdir(tmp_path / "stopped")

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_at(patch, 3, KeyboardInterrupt())
        perform(TINY, *TIMED)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):  # like a kill, this saves nothing
        stop_at(patch, 7, MemoryError())
        perform(TINY, *TIMED)
    assert checkpoints(".")[-1].stem == "step_000004" and len(energies(".")) == 7
    seconds_a_step(2.5)  # steps 4 to 6 are slower this time, which must not count
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_at(patch, 7, KeyboardInterrupt())
        perform(TINY, *TIMED)
    seconds_a_step(1.0)
    perform(TINY, *TIMED)
    assert energies(".") == energies(tmp_path / "whole")
    assert arrays(checkpoints(".")[-1]) == arrays(checkpoints(tmp_path / "whole")[-1])


@pytest.mark.parametrize(
    "other", ["experiment=ablation", "experiment=tune_training", "compute.distributed=true"]
)
def test_what_counts_in_steps_refuses_minutes(other):
    assert "train.minutes" in command("plan", TINY, *TIMED, other, code=2)


PROBLEM = """{
    label: $chain, system: {name: tfim, size: [6], field: 1}, reference: -7.7274066, marks: [{label: a$b, relative_error: 0.01}],
    model: {name: rbm, alpha: 1}, sampling: {n_samples: 64}, update: {name: spring, shift: 1e-2, momentum: 0.5},
    train: {learning_rate: 0.05, ramp: [{start: 80, spin_inversion: true}]}, evaluation: {n_samples: 256},
    netket: {update: {shift: 1e-2, momentum: 0.5}}}"""


@pytest.mark.draws
def test_the_race_runs_netket_on_the_same_network_and_clock(folder, monkeypatch):
    monkeypatch.setattr("jax.clear_caches", lambda: None)
    monkeypatch.setattr("srlab.experiments.varbench.run._use_disk", lambda _: None)
    _, report = run_here("varbench", f"varbench={{problems: [{PROBLEM}], minutes: 0.5, netket: true}}")
    table = pd.read_csv(report / "varbench.csv").set_index("method")
    assert table["seconds"].to_dict() == table["steps"].to_dict() == {"srlab": 30, "netket": 30, "sprint": 10}
    np.testing.assert_allclose(table["relative_error"], 1 + table["energy"] / 7.7274066)
    assert table["relative_error"].between(0, [0.02, 0.02, 0.1]).all()  # it starts at 0.22
    [finals] = pd.read_csv(report / "against_netket.csv")[["netkets_final", "sprints_final"]].to_numpy()
    np.testing.assert_allclose(finals, table["relative_error"][["netket", "sprint"]])
    assert (report / "varbench.png").exists()
    page = (report / "index.html").read_text()
    assert "left out" not in page
    assert "experiment varbench" in page and "N_s = " not in page  # each problem has its own


def test_an_unknown_problem_is_named():
    assert "j1j2-6x6" in command("plan", "varbench", "varbench.only=[j1j2-6x7]", code=2)


def test_a_target_does_not_bring_a_later_projection_forward(folder):
    run_here(TINY, *TIMED, "name=plain")
    run_here(TINY, *TIMED, "target.momentum=[0]", "name=named")
    plain, named = (srlab.load(name) for name in ("plain", "named"))
    assert plain.id != named.id
    np.testing.assert_allclose(named.metrics["energy"], plain.metrics["energy"])
