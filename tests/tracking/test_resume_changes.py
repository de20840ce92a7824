"""A script that has changed starts a new run."""

from types import SimpleNamespace

import jax.numpy as jnp
import netket as nk
import optax
import pytest
from resumable import ADAM, GRAPH, HILBERT, SAMPLER, H, Watch, bits, kill, logger, noisy, run, runs, state
from resumable import own_store as own_store

import srlab
from srlab.tracking.digests import digest

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore")
def test_what_differs_starts_a_new_run_and_is_named(capsys):
    def shifted(shift):
        return {"preconditioner": nk.optimizer.SR(diag_shift=shift)}

    changes = {
        "the model's shapes": {"vstate": state(model=nk.models.RBM(alpha=2))},
        "the model": {"vstate": state(model=nk.models.RBM(alpha=1, activation=jnp.tanh))},
        "the Hamiltonian": {"hamiltonian": nk.operator.IsingJax(HILBERT, GRAPH, h=1.000001)},
        "the rule": shifted(0.1),
        "the optimizer": {"optimizer": optax.adam(optax.linear_schedule(0.05, 0.01, 9))},
        "the chain count": {"vstate": state(sampler=nk.sampler.MetropolisLocal(HILBERT, n_chains=8))},
        "the sample count": {"vstate": state(n_samples=32)},
        "the sampler": {"vstate": state(sampler=SAMPLER.replace(sweep_size=2))},
        "params['seed']": {},
    }
    run(noisy(**shifted(0.2)), 0, logger(params={"seed": 0, "f": lambda: 1}))
    for cause, change in changes.items():
        run(noisy(**shifted(0.2) | change), 0, logger(params={"seed": int(not change), "f": lambda: 1}))
        assert f" in {cause}.\n" in capsys.readouterr().err
    same = noisy(
        hamiltonian=H.to_local_operator(),
        optimizer=optax.adam(optax.linear_schedule(0.05, 0.01, 8)),
        **shifted(0.2),
    )
    run(same, 0, logger(params={"seed": 0, "f": lambda: 1}))
    assert "without training" in capsys.readouterr().err and len(runs()) == 1 + len(changes)


def test_a_callback_may_turn_the_shift_and_is_warned_of_more():
    def script(name, watch):
        def anneal(step, log_data, driver):
            driver.diag_shift *= 0.5
            return True

        driver = srlab.VMC(H, ADAM, variational_state=state(), rule=srlab.SPRING())
        return bits(run(driver, 5, logger(name), watch, anneal))

    def swap(step, log_data, driver):
        driver.optimizer = optax.sgd(0.1)
        return True

    kill(lambda: script("script", Watch(4)))
    assert script("script", Watch()) == script("whole", Watch()) and "srlab.warnings" not in runs()[0].tags
    run(noisy(), 1, logger("swapped"), swap)
    assert "changed the driver's optimizer" in runs("swapped")[0].tags["srlab.warnings"]


def test_an_injected_learning_rate_counts():
    for rate in (0.1, 0.2, 0.1):
        run(noisy(optimizer=optax.inject_hyperparams(optax.sgd)(learning_rate=rate)), 1)
    assert len(runs()) == 2


def test_hashes_follow_content_and_not_addresses():
    class Plain(srlab.Rule):
        def __init__(self, shift):
            self._shift = shift

        def update(self, step, state):
            raise NotImplementedError

    def schedule(rate, steps):
        arguments = SimpleNamespace(rate=rate, steps=steps)
        return lambda step: arguments.rate / (1 + step)

    assert (
        digest(Plain(schedule(0.1, 5))) == digest(Plain(schedule(0.1, 6))) != digest(Plain(schedule(0.2, 5)))
    )
    decay = optax.cosine_decay_schedule
    assert digest(decay(0.1, 5)) == digest(decay(0.1, 5)) != digest(decay(0.1, 6))


def test_a_fermionic_hamiltonian_is_told_by_its_matrix_elements():
    hilbert = nk.hilbert.SpinOrbitalFermions(3, n_fermions=2)
    terms = ["0^ 1", "1^ 0", "0^ 2"]

    def hops(terms, weights):
        return digest(nk.operator.FermionOperator2ndJax(hilbert, terms, weights))

    assert hops(terms, [1.0, 1.0, 2.0]) == hops(terms[::-1], [2.0, 1.0, 1.0]) != hops(terms, [1.0, 1.0, -2.0])
