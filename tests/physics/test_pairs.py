"""The `pairs` model: its Flax module, its JAX updates and its CPU kernel, each against whole determinants."""

import copy
import runpy
from functools import cache
from pathlib import Path

import jax
import netket as nk
import numpy as np
import optax
import pytest
from commands import command, runs
from jax.flatten_util import ravel_pytree
from loading import summed_energy
from scipy.stats import chisquare
from tiers import long

import srlab
from srlab.physics.characters import Sector
from srlab.physics.fermions import hubbard, tv
from srlab.physics.heisenberg import heisenberg, j1j2
from srlab.physics.networks.local_updates import changes, updater_of
from srlab.physics.networks.projection import Projected
from srlab.physics.pairs.model import UNITS, unprojected
from srlab.physics.sectors import Group, in_sector
from srlab.sampling.pairs import kernel
from srlab.sampling.pairs.kernel import kernel_of

CASES = {  # the system, the momentum, whether spins are inverted, and the model's keys
    "spins": (lambda: j1j2((8,), sign_rule="marshall"), (0,), True, {}),
    "magnetised": (lambda: j1j2((7,), sector=-1.5), (2,), False, {}),
    "periodic": (lambda: j1j2((4, 4)), (0, 0), True, {"period": 2, "hidden": 1}),
    "electrons": (lambda: hubbard((4,), (2, 2), 4.0), (1,), True, {}),
    "unequal": (lambda: hubbard((3, 2), (3, 1), 4.0), (0, 1), False, {"jastrow": False}),
    "spinless": (lambda: tv((4, 2), 3, 2.0), (0, 0), False, {"hidden": 0}),
}
SLOWER = ("periodic", "unequal")
every_case = pytest.mark.parametrize("name", [long(name) if name in SLOWER else name for name in CASES])


def pfaffian(a):
    """By expansion along the first row."""
    rests = (np.delete(np.arange(1, len(a)), j - 1) for j in range(1, len(a)))
    return (
        sum((-1) ** j * a[0, j + 1] * pfaffian(a[np.ix_(r, r)]) for j, r in enumerate(rests))
        if len(a)
        else 1.0
    )


def by_numpy(plain, params, x):
    """psi of the unprojected model, term by term."""
    pairing, found = plain.pairing, np.zeros(len(x))
    own = plain.amplitudes({name: UNITS[name] * np.asarray(leaf) for name, leaf in params.items()})
    for i, row in enumerate(x):
        rows, columns = (
            np.r_[np.flatnonzero(each), pairing.n_sites : 99][: pairing.side] for each in pairing.species(row)
        )
        signs = np.where(row > 0, 1.0, -1.0)
        for f, couplings, weights in zip(*own, strict=True):
            matrix = f[np.ix_(rows, columns)]
            term = pfaffian(matrix) if plain.pairing.kind == 2 else np.linalg.det(matrix)
            term *= np.exp(signs @ couplings @ signs / 2) if couplings.size else 1
            found[i] += term * np.prod(1 + np.exp(signs @ weights))
        found[i] *= (-1) ** np.flatnonzero(row > 0).sum() if pairing.kind == 0 else 1
    return found


class Case:
    def __init__(self, name):
        make, momentum, inverts, keys = CASES[name]
        self.system = system = make()
        group = Group(system, "space_group", inverts)
        generators = group.completed(group.named(momentum, None, None), lambda options: options[0])
        self.group = in_sector(list(group.symmetries.values()), Sector(generators))
        self.plain = unprojected(system, 0.5, **{"determinants": 3, "hidden": 2} | keys)
        self.model, self.hamiltonian = self.plain.projected(self.group), system.hamiltonian
        starts = self.model.pairing.random_states(4)
        flat, self.unravel = ravel_pytree(jax.jit(self.plain.init)(jax.random.key(0), starts))
        self.flat = flat + 0.3 * np.random.default_rng(0).normal(size=len(flat))
        self.variables, self.apply = self.unravel(self.flat), jax.jit(self.model.apply)
        self.kernel = kernel_of(self.model)
        self.x = (
            self.bound().sample(starts, np.array([3, 1]), 0, 2.0, self.hamiltonian, True)[0].reshape(8, -1)
        )
        connected, self.elements = map(np.asarray, self.hamiltonian.get_conn_padded(self.x))
        self.connected = np.where(self.elements[..., None] != 0, connected, self.x[:, None])
        logs = np.asarray(self.apply(self.variables, np.hstack([self.x[:, None], self.connected])))
        self.logs, self.ratios = logs[:, 0], np.exp(logs[:, 1:] - logs[:, :1])

    def bound(self, is_single=False):
        return self.kernel.at(self.variables["params"], is_single)


case_of = cache(Case)


@every_case
def test_the_module_is_the_projected_sum_of_its_terms(name):
    case = case_of(name)

    def unprojected_logs(variables, x):
        return np.log(by_numpy(case.plain, variables["params"], np.asarray(x)) + 0j)

    expected = Projected(unprojected_logs, tuple(case.group), case.system.has_fermions)(
        case.variables, case.x
    )
    copies = len(case.group) / len(case.model.distinct)
    np.testing.assert_allclose(copies * np.exp(case.logs), np.exp(expected), rtol=1e-9)


@every_case
def test_what_the_kernels_chains_carry_is_that_of_whole_determinants(name):
    case = case_of(name)
    expected = (case.elements * case.ratios).sum(axis=1)

    def parts(flat):
        logs = case.model.apply(case.unravel(flat), case.x)
        return jax.numpy.stack([logs.real, logs.imag], axis=1)

    slopes = np.asarray(jax.jit(jax.jacfwd(parts))(case.flat))
    carried, afresh = case.bound(), kernel_of(case.model).at(case.variables["params"], False)
    for bound in (carried, afresh):
        np.testing.assert_allclose(np.exp(bound.logs(case.x) - case.logs), 1, rtol=1e-9)
        np.testing.assert_allclose(bound.local_energies(case.x, case.hamiltonian), expected, rtol=1e-8)
        found = bound.gradients(case.x)
        np.testing.assert_allclose(found, slopes[:, : found.shape[1]], atol=1e-8)
        assert found.shape[1] == 2 or not slopes[:, 1].round(9).any()
    np.testing.assert_allclose(case.bound(True).local_energies(case.x, case.hamiltonian), expected, rtol=1e-3)


@every_case
def test_the_jax_updates_are_those_of_whole_determinants(name):
    case = case_of(name)
    updates, x, rows = updater_of(case.model), case.x, np.arange(len(case.x))
    sites, values, count = map(np.asarray, changes(x[:, None], case.connected, 2))
    is_move = (count == 2) & (abs(case.ratios) > 1e-6)
    chosen = is_move.argmax(axis=1)

    @jax.jit
    def there_and_back(variables):
        memory, own = updates.remember(variables, x)[1], sites[rows, chosen]
        there, moved = updates.move(variables, memory, x, own, values[rows, chosen])
        back = updates.move(
            variables, moved, case.connected[rows, chosen], own, np.take_along_axis(x, own, 1)
        )[0]
        return updates.ratios(variables, memory, x, sites, values), there, back

    ratios, there, back = there_and_back(case.variables)
    np.testing.assert_allclose(ratios[is_move], case.ratios[is_move], rtol=1e-7)
    np.testing.assert_allclose([there, 1 / back], [case.ratios[rows, chosen]] * 2, rtol=1e-7)
    assert np.isnan(ratios[count == 0]).all()


@pytest.mark.parametrize(
    ("name", "power"), [("spins", 2.0), long("magnetised", 1.0), long("electrons", 2.0), ("spinless", 2.0)]
)
def test_the_chains_draw_from_the_power_of_psi(name, power):
    case = case_of(name)
    hilbert, bound = case.system.hilbert, kernel_of(case.model).at(case.variables["params"], True)
    density = np.exp(power * np.asarray(case.apply(case.variables, hilbert.all_states())).real)
    samples = bound.sample(case.x, np.full(1000, 12), 1, power, None)[0]
    counts = np.bincount(hilbert.states_to_numbers(samples.reshape(8000, -1)), minlength=len(density))
    expected = 8000 * density / density.sum()
    is_common = expected > 5
    assert counts[~is_common].sum() <= 3 * expected[~is_common].sum() + 5
    assert chisquare(counts[is_common], expected[is_common], sum_check=False).pvalue > 1e-3


def test_moves_of_many_sites_take_whole_determinants():
    case, swap = case_of("spins"), np.eye(4)[[0, 2, 1, 3]]
    operator = nk.operator.LocalOperatorJax(case.system.hilbert, np.kron(swap, swap), [0, 1, 2, 3])
    connected, elements = operator.get_conn_padded(case.x)
    assert (connected != case.x[:, None]).sum(axis=-1).max() == 4
    expected = (elements * np.exp(case.apply(case.variables, connected) - case.logs[:, None])).sum(axis=1)
    np.testing.assert_allclose(case.bound().local_energies(case.x, operator), expected, rtol=1e-8)


@pytest.mark.parametrize("is_single", [False, True])
def test_images_that_are_singular_still_count(is_single):
    """With pairs only on bonds, most matrices have no inverse, and their neighbours' terms are not zero."""
    case = case_of("spins")
    bonds = nk.graph.Chain(8).adjacency_list()
    is_kept = np.array([[j in bonds[i] for j in range(8)] for i in range(8)]).ravel()
    params = case.variables["params"] | {"pairs": case.variables["params"]["pairs"] * is_kept}
    bound = kernel_of(case.model).at(params, is_single)
    x = bound.sample(case.x, np.full(8, 5), 0, 2.0, case.hamiltonian)[0].reshape(64, -1)
    assert bound.repairs > 0.2
    connected, elements = case.hamiltonian.get_conn_padded(x)
    logs = case.apply({"params": params}, np.hstack([x[:, None], connected]))
    expected = (elements * np.nan_to_num(np.exp(logs[:, 1:] - logs[:, :1]))).sum(axis=1)
    np.testing.assert_allclose(
        bound.local_energies(x, case.hamiltonian), expected, atol=0.3 if is_single else 1e-4
    )


@pytest.mark.parametrize("name", [long("spins"), "spinless"])
def test_drift_is_repaired_however_long_the_chains(name, monkeypatch):
    case, errors = case_of(name), []
    for limits in (kernel._LIMITS[np.float32], (1e-6, np.inf, np.inf)):
        monkeypatch.setitem(kernel._LIMITS, np.float32, limits)
        bound = kernel_of(case.model).at(case.variables["params"], True)
        x = bound.sample(case.x, np.array([10_000]), 0, 2.0, case.hamiltonian)[0][:, 0]
        errors.append(abs(np.exp(bound.logs(x) - case.apply(case.variables, x)) - 1).max())
    assert errors[0] < 5e-3 and not errors[1] < 10 * errors[0]


def test_the_chains_do_not_depend_on_the_threads(monkeypatch):
    case, found = case_of("spins"), []
    for n in (1, 3):
        monkeypatch.setattr(kernel, "_n_threads", lambda n=n: n)
        found.append(
            kernel_of(case.model)
            .at(case.variables["params"], True)
            .sample(case.x, np.ones(4, int), 0, 2.0, None)[0]
        )
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    ("system", "order", "within"),
    [
        (lambda: heisenberg((10,), "chain"), 0.0, 0.01),
        (lambda: heisenberg((10,), "chain", sign_rule="marshall"), 0.0, 0.01),
        (lambda: heisenberg((10,), "chain", sector=-1), 0.0, 0.1),
        (lambda: hubbard((6,), (3, 1), 0.0), 0.0, 1e-5),
        (lambda: hubbard((6,), (3, 3), 4.0), 1.0, 0.25),
        (lambda: tv((8,), 3, 0.0), 0.0, 1e-5),
    ],
)
def test_the_mean_field_state_is_near_the_ground_state(system, order, within):
    system = system()
    model = unprojected(system, order, determinants=1, jastrow=False)
    vector = by_numpy(
        model,
        {"pairs": model.ties.pairs.fitted(model.start())[None]},
        np.asarray(system.hilbert.all_states()),
    )
    assert vector @ system.sparse @ vector / (vector @ vector) == pytest.approx(
        system.exact_energies(None)[0], rel=within
    )


@pytest.mark.slow
def test_a_script_reaches_an_excited_sector_that_netket_then_measures():
    ring, spins = nk.graph.Chain(8), nk.hilbert.Spin(0.5, 8, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(spins, ring, sign_rule=False)
    model = srlab.pairs(hamiltonian, ring, momentum=[4], spin_inversion=-1, determinants=1)
    sampler = nk.sampler.MetropolisExchange(spins, graph=ring)
    state = nk.vqs.MCState(sampler, model, n_samples=256, seed=0, sampler_seed=0)
    srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=state, rule=srlab.AutoSR()).run(
        60, show_progress=False
    )
    triplet = np.linalg.eigvalsh(hamiltonian.to_dense())[1]
    assert state.expect(hamiltonian).mean.real == pytest.approx(triplet, rel=1e-4)


RING, FIXED = nk.graph.Chain(6), nk.hilbert.Spin(0.5, 6, total_sz=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda h: srlab.pairs(nk.operator.Ising(nk.hilbert.Spin(0.5, 6), RING, 1.0)), "fixed total Sz"),
        (lambda h: srlab.pairs(1j * h), "real elements"),
        (lambda h: srlab.pairs(h, RING), "name its momentum"),
        (lambda h: srlab.pairs(h, momentum=[0]), "graph: is needed"),
        (lambda h: srlab.pairs(h, RING, momentum=[0, 0]), "momentum: needs a lattice"),
        (lambda h: srlab.pairs(h, determinants=0), "determinants"),
        (lambda h: srlab.pairs(h + nk.operator.spin.sigmaz(FIXED, 0), RING, momentum=[0]), "not symmetric"),
    ],
)
def test_a_script_is_told_what_does_not_fit(call, words):
    with pytest.raises(ValueError, match=words):
        call(nk.operator.Heisenberg(FIXED, RING))


@pytest.mark.parametrize(
    ("system", "model", "words"),
    [
        ("{name: tfim, size: [6], field: 1}", "{name: pairs}", "fixed total Sz"),
        (
            "{name: heisenberg, lattice: triangular, size: [3, 3], sector: 0.5, sign_rule: 120}",
            "{name: pairs}",
            "to none",
        ),
        ("{name: j1j2, size: [4, 6]}", "{name: pairs, period: 4}", "must divide"),
        ("{name: j1j2, size: [4, 4], sector: 1}", "{name: pairs, period: 2}", "a partner"),
    ],
)
def test_a_config_is_told_what_does_not_fit(system, model, words):
    assert words in command("plan", "tfim-train", f"system={system}", f"model={model}", code=2)


@pytest.mark.soak
def test_a_period_is_refused_a_momentum_that_it_cannot_have():
    keys = ["system={name: j1j2, size: [8]}", "model={name: pairs, period: 2}"]
    command("plan", "tfim-train", *keys, "target.momentum=[4]")
    assert "no part in the sector" in command("plan", "tfim-train", *keys, "target.momentum=[1]", code=2)


@pytest.mark.soak
@pytest.mark.parametrize(
    "rule", [srlab.AutoSR(), srlab.MSSR(), srlab.WhitenedSR()], ids=lambda rule: type(rule).__name__
)
def test_a_tracked_script_resumes_bit_for_bit(folder, rule):
    hamiltonian = nk.operator.Heisenberg(FIXED, RING, J=[1.0])

    def trained(name, steps):
        model = srlab.pairs(hamiltonian, RING, momentum=[1], determinants=2, hidden=1)
        state = nk.vqs.MCState(
            nk.sampler.MetropolisExchange(FIXED, graph=RING), model, n_samples=64, seed=0, sampler_seed=0
        )
        driver = srlab.VMC(hamiltonian, optax.sgd(0.02), variational_state=state, rule=rule)
        driver.run(steps, out=srlab.MLflowLog(name, checkpoint_every=2), show_progress=False)
        assert srlab.diagnose(state, hamiltonian).best_shift > 0 if name == "whole" else copy.deepcopy(driver)
        return ravel_pytree(state.parameters)[0]

    trained("parts", 2)
    np.testing.assert_array_equal(trained("parts", 4), trained("whole", 4))
    assert len(runs(folder, "script")) == 2


@pytest.mark.soak
def test_a_run_loads_exports_and_goes_on_with_more_determinants(folder):
    keys = [
        "system={name: j1j2, size: [8], j2: 0.2}",
        "model={name: pairs, determinants: 1}",
        "update=auto",
        "sampling.n_samples=64",
    ]
    keys += [
        "train={steps: 30, ramp: [{symmetry: space_group, spin_inversion: true}]}",
        "evaluation.n_samples=64",
    ]
    Path("small.yaml").write_text("system: {name: j1j2, size: [8]}")
    command("run", "small.yaml", *keys)
    command("run", "small.yaml", *keys, "name=grown", "model.determinants=3", "train.init=small")
    small = srlab.load("small")
    assert summed_energy(small) == pytest.approx(small.energy)
    assert summed_energy(srlab.load("grown", step=30)) < small.energy + 1e-3
    assert srlab.load("grown").metrics["energy"][0] == pytest.approx(small.energy, rel=2e-3)
    exported = runpy.run_path(str(small.export("exported")))["state"].to_array()
    assert abs(np.vdot(exported, small.state.to_array())) == pytest.approx(1)
