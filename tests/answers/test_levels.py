"""Sectors, excited states and chained scans, against dense diagonalisation."""

from pathlib import Path

import jax
import netket as nk
import numpy as np
import optax
import pandas as pd
import pytest
from commands import command, runs, stop_at
from tiers import long

import srlab
from srlab.experiments.catalog import load
from srlab.physics.fermions import hubbard, tv
from srlab.physics.heisenberg import heisenberg, j1j2
from srlab.stages import levels, settling
from srlab.stages.setup import build_system

CONFIG = """
name: levels
system: {name: j1j2, size: [8], j2: 0.2}
model: {name: rbm, alpha: 2}
sampling: {n_samples: 256}
update: {name: auto}
train: {steps: 80, learning_rate: 0.02}
evaluation: {n_samples: 1024}
"""
FACTORIES = """
import netket as nk

def ring(give, broken=0.0):
    graph = nk.graph.Chain(6)
    hilbert = nk.hilbert.Spin(0.5, 6, total_sz=0)
    operator = nk.operator.Heisenberg(hilbert, graph, sign_rule=False) + broken * nk.operator.spin.sigmaz(hilbert, 0)
    bare = nk.utils.group.PermutationGroup(graph.translation_group().elems, 6)
    given = {"lattice": graph, "graph": nk.graph.Graph(graph.edges()), "translations": graph.translation_group(), "bare": bare}
    return (operator, given[give]) if give in given else operator
"""


@pytest.fixture
def config(folder, monkeypatch):
    (folder / "own_ring.py").write_text(FACTORIES)
    (folder / "levels.yaml").write_text(CONFIG)
    monkeypatch.syspath_prepend(folder)
    return "levels.yaml"


def spectrum(system):
    return np.linalg.eigvalsh(system.sparse.toarray())


def ring(give, broken=0.0):
    return f"system={{factory: 'own_ring:ring', args: {{give: {give}, broken: {broken}}}}}"


@pytest.mark.soak
def test_the_j1j2_chain_and_the_tv_model_have_published_energies():
    assert spectrum(j1j2((12,), 0.5))[:3] == pytest.approx([-18, -18, -16.723465])  # Majumdar and Ghosh
    assert tv((4, 4), 5, v=1.0).exact_energies(None)[0] == pytest.approx(-10.240650492312078)  # VarBench


def test_the_new_terms_have_the_energies_of_free_fermions():
    k = 2 * np.pi * np.arange(6) / 6
    band = np.sort(-2 * np.cos(k) + 2 * 0.3 * np.cos(2 * k))
    assert spectrum(hubbard((6,), (3, 1), u=0.0, t_prime=-0.3))[0] == pytest.approx(band[:3].sum() + band[0])
    kx, ky = np.meshgrid(*[2 * np.pi * np.arange(3) / 3] * 2)
    band = np.sort((-2 * np.cos(kx) - 2 * np.cos(ky) - 4 * 0.2 * np.cos(kx) * np.cos(ky)).ravel())
    assert spectrum(hubbard((3, 3), (2, 1), u=0.0, t_prime=0.2))[0] == pytest.approx(band[:2].sum() + band[0])
    # The XX ring is free fermions, and the field counts the excess of up spins.
    free = np.sort(np.cos(2 * np.pi * np.arange(8) / 8))[:5].sum()
    xx = heisenberg((8,), "chain", units="spin", sector=1, anisotropy=0.0, field_z=0.7)
    assert spectrum(xx)[0] == pytest.approx(free - 0.7)


@pytest.mark.parametrize(
    "overrides",
    [
        ["system={size: [8], j2: 0.5}", "train.ramp=[{symmetry: space_group, spin_inversion: true}]"],
        ["system={size: [4, 2], sector: 1, sign_rule: marshall}", "train.ramp=[{symmetry: translations}]"],
        [
            "system={name: heisenberg, lattice: triangular, size: [3, 3], sector: 1.5, sign_rule: '120'}",
            "train.ramp=[{symmetry: space_group}]",
        ],
        ["system={name: tv, size: [7], fermions: 2}", "train.ramp=[{symmetry: space_group}]"],
        [ring("graph"), "train.ramp=[{symmetry: space_group}]"],
    ],
    ids=["degenerate", "marshall", "120", "tv", "graph"],
)
def test_each_level_is_an_eigenstate_of_its_own_sector(config, overrides):
    config = load(config, [*overrides, "target.level=5"])
    found, system = (
        settling.spectrum_of(config.system, config.train.ramp[0], config.target),
        build_system(config.system),
    )
    vectors = np.array([found[i].vector for i in range(6)])
    assert [found[i].energy for i in range(6)] == pytest.approx(spectrum(system)[:6])
    np.testing.assert_allclose(vectors.conj() @ vectors.T, np.eye(6), atol=1e-6)
    for level in map(found.__getitem__, range(6)):
        np.testing.assert_allclose(
            found.group._projected(level.vector, level.generators), level.vector, atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "k"),
    [
        (["system={size: [6], sector: 1, sign_rule: marshall}", "target.momentum=[1]"], 1),
        long([ring("lattice"), "target.momentum=[2]"], 2),
        long([ring("translations"), "target.momentum=[5]"], 5),
    ],
)
def test_a_target_needs_no_ramp_and_its_momentum_is_the_physical_one(config, overrides, k):
    command("run", config, *overrides, "train.steps=30")
    run = srlab.load("levels", trust=True)
    hilbert, vector = run.state.hilbert, np.asarray(run.state.to_array())
    moved = np.asarray(hilbert.states_to_numbers(np.roll(hilbert.all_states(), 1, axis=1)))
    np.testing.assert_allclose(vector[moved], np.exp(2j * np.pi * k / 6) * vector, atol=1e-9)
    assert 0 <= pd.read_csv("reports/levels/endpoint.csv")["relative_error"].item() < 2e-2


def test_a_target_is_projected_even_if_the_ramp_starts_too_late_and_a_mirror_alone_can_name_it(config):
    late = load(config, ["train.ramp=[{start: 80, symmetry: translations}]", "target.momentum=[4]"])
    assert "momentum [4]" in settling.settled(late, None).sector.description
    square = ["system={size: [3, 3], sector: 2.5}", "target.momentum=[1, 0]"]
    sectors = [
        settling.settled(load(config, [*square, f"target.irrep={irrep}"]), None).sector
        for irrep in ("A1", "A2")
    ]
    assert sectors[0] != sectors[1]


@pytest.mark.slow
def test_in_a_chain_each_level_starts_from_its_own(config):
    command(
        "run",
        "-m",
        "--chain",
        config,
        "system.size=[6]",
        "train.steps=40",
        "target.level=1",
        "system.j2=0.1,0.15",
    )
    before, after = (
        pd.read_csv(path)["run_id"]
        for path in sorted(Path("reports").glob("*j2*/levels.csv"), key=lambda p: "15" in p.parent.name[:-9])
    )
    assert [srlab.load(run_id).config.train.init for run_id in after] == [f"{run_id}@40" for run_id in before]


def test_a_row_of_a_users_character_table_is_netkets_sector(config):
    config = load(config, [ring("bare"), "target.irrep=2"])
    system, found = (
        build_system(config.system),
        settling.spectrum_of(config.system, config.train.ramp[0], config.target),
    )
    model = nk.nn.blocks.SymmExpSum(
        nk.models.RBM(kernel_init=jax.nn.initializers.normal(1.0)), system.group, character_id=2
    )
    theirs = np.asarray(nk.vqs.FullSumState(system.hilbert, model, seed=0).to_array())
    assert abs(system.group.character_table()[2].imag).max() > 0.5
    np.testing.assert_allclose(found.group._projected(theirs, found.given), theirs, atol=1e-9)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["system.sector=4"], "runs from -3 to 3"),
        (["system.sector=1", "target.spin_inversion=1"], "target.spin_inversion: spin inversion needs"),
        (["system={sector: full, field_z: 1}", "target.spin_inversion=1"], "no field"),
        (["system.periodic=false", "target.momentum=[1]"], "lacks translations"),
        (["system.size=[4]", "target={momentum: [1], spin_inversion: 1}"], "no state has"),
        (["system.size=[4]", "target.level=6"], "end at level 5"),
        ([ring("lattice", 0.1), "target.momentum=[0]"], "not symmetric under a translation"),
        ([ring("nothing"), "target.momentum=[0]"], "let it return the operator and its graph"),
        (["model={name: cnn}", "target.level=1"], "would skip levels"),
        (["target.total_spin=0.5"], "in this sector it is 0, 1"),
        (["system.sector=1", "target.total_spin=0"], "in this sector it is 1, 2"),
        (["system.anisotropy=0.3", "target.total_spin=0"], "does not conserve it"),
        (["gaps=[{name: same}]"], "is the run's own state"),
        (["gaps=[{name: far, system: {sector: 9}}]"], "gaps.0.system.sector"),
    ],
)
def test_an_empty_sector_or_a_missing_symmetry_is_refused_before_training(config, overrides, message):
    assert message in command("plan", config, *overrides, code=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["system.size=[6]", "system.j2=0.5"],
        long(["system={size: [12], j2: 0.5}", "train.steps=300", "sampling.n_samples=1024"]),
    ],
)
def test_a_degenerate_pair_is_found_as_two_states_with_no_symmetry_to_tell_them_apart(config, overrides):
    command("run", config, *overrides, "target.level=1", "gaps=[{name: triplet, system: {sector: 1}}]")
    table, run = pd.read_csv("reports/levels/levels.csv"), srlab.load("levels")
    np.testing.assert_allclose(table["energy"][:2], table["exact_energy"][:2], rtol=5e-3)
    assert table["gap"][2] == pytest.approx(table["exact_gap"][2], abs=0.1)
    assert table["exact_gap"][1] == 0 < table["exact_gap"][2] and run.energy == pytest.approx(
        table["energy"][1]
    )
    lower, upper = (np.asarray(each.state.to_array()) for each in (srlab.load(table["run_id"][0]), run))
    assert (
        table["overlap"][1] == pytest.approx(abs(np.vdot(lower, upper)) ** 2, abs=1e-9)
        and table["overlap"][1] < 1e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, long(100.0)])
def test_a_script_finds_the_next_level_from_samples_at_any_scale_of_energy(scale, folder, monkeypatch):
    monkeypatch.setattr(
        "srlab.sampling.overlap.SAMPLES", 8
    )  # so that the lower state is sampled, as a large one is
    hilbert = nk.hilbert.Spin(0.5, 6)
    hamiltonian = nk.operator.Ising(hilbert, nk.graph.Chain(6), h=2 * scale, J=scale)
    sampler, model = (
        nk.sampler.MetropolisLocal(hilbert, n_chains=128),
        nk.models.RBM(alpha=2, param_dtype=complex),
    )

    def trained(seed, below, name):
        state = nk.vqs.MCState(sampler, model, n_samples=512, seed=seed, sampler_seed=seed)
        driver = srlab.VMC(
            hamiltonian,
            optax.sgd(0.02 / scale),
            variational_state=state,
            rule=srlab.AutoSR(),
            orthogonal_to=below,
        )
        driver.run(120, out=srlab.MLflowLog(name, checkpoint_every=200), show_progress=False)
        return state

    ground = trained(0, [], "ground")
    before, exact = ground.sampler_state.σ, np.linalg.eigvalsh(hamiltonian.to_dense())
    vector = np.asarray(trained(1, [ground], "excited").to_array())
    assert np.vdot(vector, hamiltonian.to_sparse() @ vector).real == pytest.approx(exact[1], rel=5e-3)
    last = srlab.load("excited").metrics.iloc[-1]
    assert (
        abs(last["gap"] - (exact[1] - exact[0])) < 0.03 * scale + 4 * last["gap_error"]
        and abs(last["overlap_0"]) < 0.01
    )
    assert (ground.sampler_state.σ == before).all() and "orthogonal to" in command("report", "excited")
    with pytest.raises(ValueError, match="holds the state that is trained"):
        srlab.VMC(hamiltonian, optax.sgd(0.01), variational_state=ground, orthogonal_to=[ground])


@pytest.mark.slow
def test_a_run_that_failed_on_its_way_up_has_no_energy(config, monkeypatch):
    monkeypatch.setattr(levels, "_overlaps", lambda *_: open("no/such/file"))  # noqa: SIM115, PTH123
    command("run", config, "system.size=[6]", "train.steps=2", "target.level=1", code=1)
    listed = srlab.runs().iloc[0]
    assert listed["status"] == "failed" and np.isnan(listed["energy"])


@pytest.mark.slow
@pytest.mark.draws
def test_a_chain_resumes_starts_warm_and_follows_the_ground_state_into_another_sector(
    config, folder, monkeypatch
):
    line = [
        "run",
        "-m",
        "--chain",
        config,
        "train={steps: 60, ramp: [{symmetry: translations}]}",
        "system.size=[6]",
    ]
    line += ["evaluation.observables=[structure_factor]", "system.j2=0.3,0.4,0.6"]
    with monkeypatch.context() as patch:
        real = levels._warm_start

        def interrupted(context, *rest):
            if context.previous:
                stop_at(patch, 3, KeyboardInterrupt())
            return real(context, *rest)

        patch.setattr(levels, "_warm_start", interrupted)
        command(*line, code=130)
    command(*line)
    points = [srlab.load(f"levels system.j2={j2}") for j2 in (0.3, 0.4, 0.6)]
    assert [bool(run.config.train.init) for run in points] == [False, True, False] and len(
        runs(folder, "train")
    ) == 3
    assert points[1].metrics["relative_error"][0] < 0.1 * points[0].metrics["relative_error"][0]
    scan = pd.read_csv("reports/levels-sweep/scan.csv").query("name == 'energy'")
    lowest, following = np.transpose([spectrum(j1j2((6,), j2))[:2] for j2 in scan["system.j2"]])
    assert np.allclose(scan["exact"], lowest) and (scan["value"] < following).all()


@pytest.mark.slow
def test_a_warm_start_that_is_left_in_an_excited_state_gives_way_to_a_fresh_one(config):
    system = "system={name: heisenberg, lattice: chain, size: [4], sector: full, sign_rule: marshall}"
    command(
        "run", "-m", "--chain", config, system, "model.complex=false", "train.steps=60", "system.field_z=-9,9"
    )
    assert srlab.load("levels system.field_z=9").energy == pytest.approx(4 - 36, rel=1e-2)
    assert "A fresh start ended lower" in command("report", "levels system.field_z=9")
