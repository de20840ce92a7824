"""The contract that every rule keeps, then what is particular to each."""

import ast
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import jax
import netket as nk
import numpy as np
import optax
import pytest
from numerics import BUDGET, chains, dense, drawing_step, random_batch, rbm, ridge, rule_step
from tiers import long

import srlab
from srlab import MSSR, SPRING, SR, BaggedSR
from srlab.compute.memory import RUNTIME
from srlab.errors import SamplingWarning
from srlab.rules import RULES
from srlab.rules.shared import SharedBatch, fitting_samples
from srlab.rules.shifts import quantile_shifts
from srlab.rules.stacking import error_gram, held_out_weights, leave_one_batch_out_weights
from srlab.sampling.batch import MAIN, WEIGHT_FIT, Stream, candidate
from srlab.sampling.statistics import energy
from srlab.training.engine import apply_rule

EVERY_RULE = [kind() for kind in RULES.values()] + [
    MSSR(shifts=(1e-2, 1e-3, 1e-4), weights="separate_batch"),
    MSSR(weights="separate_batch", smoothing=0.9),
    SharedBatch(shifts=(1e-2, 1e-3), stacked=True, split=True),
]


class Altered:
    def __init__(self, source, change):
        self.source, self.change, self.n_samples = source, change, source.n_samples

    def __getattr__(self, name):
        return getattr(self.source, name)

    def draw(self, *arguments):
        batch = self.source.draw(*arguments)
        return replace(batch, local_energies=self.change(batch.local_energies))


def trajectory(rule, psi, source, steps, rate=0.01, budget=BUDGET):
    state, taken = rule.initial_state(psi.n_parameters), []
    for index in range(steps):
        step = drawing_step(psi, source, index, lambda d: -rate * d, budget, diagonalises=rule.diagonalises)
        update, following = apply_rule(rule, step, state)
        assert all(np.shape(following[k]) == np.shape(v) for k, v in state.items() if index or np.size(v))
        psi, state = psi.at(psi.coordinates - rate * update.direction), following
        taken.append((step, update))
    return taken


@pytest.mark.parametrize("rule", EVERY_RULE, ids=repr)
class TestContract:
    @pytest.mark.slow
    def test_passes_the_checks_that_users_run(self, rule):
        srlab.check_rule(rule)

    @pytest.mark.slow
    def test_lowers_a_familys_energy_and_says_what_it_did(self, rule):
        taken = trajectory(rule, rbm(family=True), chains(128, True), 16, rate=0.02)
        means = [energy(step._batch(candidate(0))).mean.real for step, _ in taken]
        assert np.mean(means[-5:]) < np.mean(means[:3]) - 0.3
        for _, update in taken:
            assert sum(update.weights) == pytest.approx(1) and min(update.weights) >= 0
            assert (
                len(update.weights) == len(update.shifts)
                and np.isfinite(list(update.summary().values())).all()
            )

    def test_scaling_the_hamiltonian_and_the_rate_gives_the_same_trajectory(self, rule):
        if isinstance(rule, srlab.MARCH):
            pytest.skip("its published v starts at 1, in the units of H")
        plain = trajectory(rule, rbm(), chains(128), 4)
        scaled = trajectory(rule, rbm(), Altered(chains(128), lambda e: 64 * e), 4, rate=0.01 / 64)
        np.testing.assert_allclose(scaled[-1][1].direction / 64, plain[-1][1].direction, rtol=1e-6, atol=1e-9)

    def test_an_eigenstate_stays_put(self, rule):
        with pytest.warns(SamplingWarning):
            taken = trajectory(rule, rbm(), Altered(chains(128), np.ones_like), 2)
        assert not taken[-1][1].direction.any()

    def test_stops_at_a_value_that_is_not_finite(self, rule):
        with pytest.raises(FloatingPointError, match="not finite"):
            trajectory(rule, rbm(), Altered(chains(128), lambda e: e * np.inf), 1)

    def test_later_steps_compile_nothing(self, rule, caplog):
        trajectory(rule, rbm(), chains(128), 2)
        with jax.log_compiles():
            trajectory(rule, rbm(), chains(128, seed=5), 4)
        assert "Compiling" not in caplog.text


@pytest.mark.parametrize("path", sorted(Path(srlab.rules.__file__).parent.glob("*.py")), ids=lambda p: p.name)
def test_the_built_in_rules_use_only_what_a_users_rule_can(path):
    """All else on a Step and a Problem is private, which test_problem.py holds them to."""
    allowed = ("srlab.rules", "srlab.errors", "srlab.regression.step", "srlab.regression.problem")
    allowed += ("srlab.regression.arguments",) if path.name == "contract.py" else ()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("srlab"):
            assert node.module.startswith(allowed)
            assert (
                "regression" not in node.module
                or path.name == "contract.py"
                or {a.name for a in node.names} <= {"Step", "Problem"}
            )
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("srlab") for alias in node.names)
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
            assert ast.unparse(node.value) == "self", ast.unparse(node)


def test_a_rules_file_loads_neither_jax_nor_scipy():
    script = "import sys, srlab, srlab.rules; srlab.Rule, srlab.Step, srlab.Update; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert {"jax", "scipy", "netket"}.isdisjoint(loaded.stdout.split())


def test_mssr_is_algorithm_1():
    [(step, update)] = trajectory(MSSR(spectrum="nonzero"), rbm(family=True), chains(32, True), 1)
    problems = [dense(step._psi, step._batch(candidate(i))) for i in range(4)]
    values = np.linalg.svdvals(problems[0][0]) ** 2
    np.testing.assert_allclose(update.shifts, np.quantile(values[values > 1e-14], [0.9, 0.7, 0.4, 0.1]))
    deltas = np.array([ridge(a, y, shift) for (a, y), shift in zip(problems, update.shifts, strict=True)])
    np.testing.assert_allclose(update.direction, update.weights @ deltas, atol=1e-9)

    def objective(w):
        mixes = [(w @ deltas - w[j] * deltas[j]) / (1 - w[j]) for j in range(4)]
        return sum(((a @ mix - y) ** 2).sum() for (a, y), mix in zip(problems, mixes, strict=True))

    grid = [np.array([*w, 20 - sum(w)]) / 20 for w in product(range(20), repeat=3) if 0 < sum(w) <= 20]
    assert objective(update.weights) <= min(map(objective, grid)) * (1 + 1e-9)
    assert all(
        step.problem(i)._regression().spectrum is None for i in range(4)
    )  # no eigenvectors were needed


def test_mssr_under_a_budget_holds_one_jacobian_and_gives_the_same_update():
    psi = rbm(family=True, alpha=8)
    [(_, free)] = trajectory(MSSR(), psi, chains(32, True), 1)
    [(step, tight)] = trajectory(MSSR(), psi, chains(32, True), 1, budget=int((RUNTIME + 80_000) / 0.9))
    assert sum(step.problem(i)._regression().held_bytes > 0 for i in range(4)) == 1
    np.testing.assert_allclose(tight.direction, free.direction, rtol=1e-4, atol=1e-6)


def test_the_papers_spectrum_counts_half_the_null_space_at_the_floor():
    problem = rule_step(rbm(family=True), random_batch(40, 20)).problem()
    values = problem.eigenvalues()
    null = np.full((40 - len(values)) // 2, 1e-12 * values.max())
    np.testing.assert_allclose(
        quantile_shifts(problem, [0.7, 0.1], "paper"), np.quantile([*values, *null], [0.7, 0.1])
    )
    assert quantile_shifts(problem, [0.1], "paper") == null[0] < quantile_shifts(problem, [0.1], "nonzero")


@pytest.mark.parametrize("size", [1e-6, 1, 1e4])
def test_held_out_stacking_matches_a_brute_force_search_at_any_scale(size):
    rng = np.random.default_rng(0)
    predictions, target = size * rng.normal(size=(30, 3)), size * rng.normal(size=30)
    grid = np.array([[a, b, 200 - a - b] for a in range(201) for b in range(201 - a)]) / 200
    best = grid[((predictions @ grid.T - target[:, None]) ** 2).sum(axis=0).argmin()]
    errors = predictions - target[:, None]
    np.testing.assert_allclose(held_out_weights(errors.T @ errors), best, atol=0.005)


def test_the_error_gram_gives_the_residual_of_any_mixture():
    psi, batch, weights = rbm(True, True), random_batch(24, 12, True), np.array([0.2, 0.5, 0.3])
    candidates, (a, y) = np.random.default_rng(0).normal(size=(3, psi.n_parameters)), dense(psi, batch)
    gram = error_gram(rule_step(psi, batch).problem(), candidates)
    assert weights @ gram @ weights == pytest.approx(((a @ (weights @ candidates) - y) ** 2).sum())


def test_two_candidates_keep_uniform_weights():
    assert list(leave_one_batch_out_weights([np.array([[1.0]]), np.array([[9.0]])])) == [0.5, 0.5]


def test_smoothing_is_an_exponential_moving_average():
    raw, smooth = (
        [u.weights for _, u in trajectory(MSSR(weights="separate_batch", smoothing=s), rbm(), chains(128), 2)]
        for s in (0.0, 0.9)
    )
    np.testing.assert_allclose(smooth, [raw[0], 0.9 * raw[0] + 0.1 * raw[1]], atol=1e-12)


def test_rules_draw_only_the_streams_they_need():
    def streams(rule):
        source = chains(128)
        trajectory(rule, rbm(), source, 1)
        return set(map(Stream.named, source.draws))

    assert streams(SR()) == streams(SharedBatch(shifts=(1, 2), stacked=True, split=True)) == {MAIN}
    assert streams(MSSR(shifts=(1, 2), weights="separate_batch")) == streams(BaggedSR(k=2)) | {WEIGHT_FIT}
    assert [fitting_samples(8192), fitting_samples(6000)] == [6144, 4496]


@pytest.mark.parametrize(
    "make",
    [
        lambda: SR(shift=-1),
        lambda: SR(shift=float("nan")),
        lambda: SR(shift="1e-4"),
        lambda: BaggedSR(k=1),
        lambda: SPRING(momentum=1),
        lambda: MSSR(quantiles=[0.5]),
        lambda: MSSR(quantiles=[0.5, 2]),
        lambda: MSSR(weights="stacked"),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, long(1)])
def test_mssr_trains_a_small_chain_as_sr_does(seed):
    chain, spins = nk.graph.Chain(12), nk.hilbert.Spin(0.5, 12, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(spins, chain)
    sampler = nk.sampler.MetropolisExchange(spins, graph=chain, n_chains=128)
    state = nk.vqs.MCState(sampler, nk.models.RBM(alpha=1), n_samples=512, seed=seed)
    srlab.VMC(hamiltonian, optax.sgd(0.01), variational_state=state, rule=srlab.MSSR()).run(
        40, show_progress=False
    )
    vector = np.asarray(state.to_array())
    assert vector @ (hamiltonian.to_sparse() @ vector) == pytest.approx(
        nk.exact.lanczos_ed(hamiltonian)[0], rel=1e-3
    )
