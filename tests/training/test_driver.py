import json
import re
from pathlib import Path

import jax
import netket as nk
import numpy as np
import optax
import pytest
from commands import command
from states import ISING, SPINS, flat, state

import srlab

pytestmark = pytest.mark.slow


# MS-SR's path here hangs on round-off, so it needs room.
@pytest.mark.parametrize(
    ("rule", "n_steps"), [(srlab.MSSR(), 159), (srlab.AutoSR(), 59)], ids=["mssr", "auto"]
)
def test_loggers_callbacks_observables_and_other_optimizers(rule, n_steps, folder):
    log, vstate = nk.logging.RuntimeLog(), state(n_samples=128)
    driver = srlab.VMC(
        ISING,
        optax.chain(optax.clip_by_global_norm(10), optax.sgd(0.02, momentum=0.3)),
        variational_state=vstate,
        rule=rule,
    )
    observables = {"X": nk.operator.spin.sigmax(SPINS, 0)}
    driver.run(
        200,
        [log, nk.logging.JsonLog("out")],
        observables,
        show_progress=False,
        callback=lambda step, *_: step < n_steps,
    )
    assert len(log["X"].Mean) == len(log["sr"]["shift_0"].values) == n_steps
    assert np.mean(log["Energy"].Mean[-10:]).real == pytest.approx(-7.7274, abs=0.1)
    assert "Energy" in json.loads(Path("out.log").read_text())


def test_extra_batches_come_from_their_own_persistent_chains():
    driver = srlab.VMC(ISING, optax.sgd(0.01), variational_state=state(), rule=srlab.BaggedSR(k=3))
    driver.run(1, show_progress=False)
    first = dict(driver._sampler._copies)
    driver.run(1, show_progress=False)
    assert len(first) == 2 and all(driver._sampler._copies[stream] is copy for stream, copy in first.items())
    assert len({np.asarray(s.samples).tobytes() for s in [driver.state, *first.values()]}) == 3


def test_a_rule_that_pools_batches_needs_room_for_the_wider_kernel():
    class Wide(srlab.SR):
        n_batches = 1000

    options = {"variational_state": state(nk.models.RBM(alpha=500)), "memory_gib": 1.5}
    srlab.VMC(ISING, optax.sgd(0.1), rule=Wide(), **options)
    Wide.pools_batches = True
    with pytest.raises(ValueError, match="kernel needs"):
        srlab.VMC(ISING, optax.sgd(0.1), rule=Wide(), **options)


def test_a_huge_rate_stops_with_the_step_and_the_cause():
    driver = srlab.VMC(ISING, optax.sgd(1e6), variational_state=state())
    with pytest.raises(FloatingPointError, match=r"step \d+: .*learning rate"):
        driver.run(20, show_progress=False)
    assert np.isfinite(flat(driver.state)).all()


def test_the_guides_examples_run_and_their_run_is_reported(folder):
    guide = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text()
    scope = {}
    for example in re.findall(r"```python\n(.*?)```", guide, re.DOTALL):
        exec(example, scope)
    assert scope["vstate"].expect(scope["hamiltonian"]).mean.real == pytest.approx(-12.7849, abs=0.1)
    assert "my-chain" in command("report") and (folder / "reports/my-chain/training.png").exists()
    assert jax.device_count() == 1
