"""A projection holds the lowest energy, or the one that `target` names, by dense diagonalisation."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg
from commands import TINY, command, run_here, runs

from srlab.experiments.catalog import load
from srlab.physics.networks.projection import Projected
from srlab.physics.sectors import in_sector
from srlab.physics.symmetries import symmetries
from srlab.sampling.wavefunction import log_psi
from srlab.stages import settling
from srlab.stages.setup import build_system, setup_for

pytestmark = pytest.mark.slow

RING = "{name: heisenberg, lattice: chain, size: [6]}"
WHOLE = "{symmetry: space_group, spin_inversion: true}"


def overrides(system, phase, *more):
    return ["experiment=train", "system=hubbard", f"system={system}", f"train.ramp=[{phase}]", *more]


def configured(*settings):
    return load(TINY, overrides(*settings))


def lowest_in_projection(config):
    """Over the span of projected random states."""
    sector, system, phase = (
        settling.settled(config, None).sector,
        build_system(config.system),
        config.train.ramp[0],
    )
    group = tuple(in_sector(symmetries(system, phase.symmetry, phase.spin_inversion), sector))
    states = np.asarray(system.hilbert.all_states())
    randoms = np.random.default_rng(0).normal(size=(len(states) // len(group) * 3 + 8, len(states)))
    project = Projected(lambda logs, x: logs[system.hilbert.states_to_numbers(x)], group, system.has_fermions)
    projected = np.exp(jax.jit(jax.vmap(project, (0, None)))(np.log(randoms + 0j), states))
    basis = scipy.linalg.orth(np.nan_to_num(projected).T, 1e-9)
    return np.linalg.eigvalsh(basis.conj().T @ (system.sparse @ basis))[0], sector


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("system", "phase"),
    [
        (RING, WHOLE),
        ("{name: heisenberg, lattice: chain, size: [6], sign_rule: marshall}", WHOLE),
        ("{name: heisenberg, lattice: chain, size: [5], sector: full}", "{symmetry: space_group}"),
        (
            "{name: heisenberg, lattice: triangular, size: [3, 4]}",
            "{symmetry: translations, spin_inversion: true}",
        ),
        ("{name: heisenberg, lattice: triangular, size: [3, 3], sector: full}", "{symmetry: space_group}"),
        ("{name: heisenberg, lattice: kagome, size: [2, 2], sign_rule: '120'}", WHOLE),
        ("{name: j1j2, size: [3, 2], j2: 0.9}", WHOLE),
        ("{name: tfim, size: [5], field: -1}", WHOLE),
        ("{name: hubbard, size: [4], electrons: [2, 2]}", WHOLE),
        ("{name: hubbard, size: [3, 3], electrons: [2, 1]}", "{symmetry: translations_c4}"),
        ("{name: heisenberg, size: [3, 2], periodic: false, sign_rule: marshall}", WHOLE),
        ("{name: heisenberg, lattice: chain, size: [6], periodic: false}", WHOLE),
        ("{name: tv, size: [3, 3], fermions: 2, periodic: false}", "{symmetry: space_group}"),
        ("{name: hubbard, size: [3, 2], electrons: [2, 2], t_prime: 0.3, last_side: open}", WHOLE),
        (
            "{name: hubbard, size: [2, 3], electrons: [2, 1], last_side: antiperiodic}",
            "{symmetry: space_group}",
        ),
    ],
)
def test_the_default_sector_holds_the_ground_state(system, phase):
    config = configured(system, phase)
    exact = np.linalg.eigvalsh(build_system(config.system).sparse.toarray())[0]
    assert lowest_in_projection(config)[0] == pytest.approx(exact)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "system",
    ["{name: j1j2, size: [4, 4], j2: 0.5}", "{name: j1j2, size: [6, 2], j2: -0.5, sign_rule: marshall}"],
)
def test_marshalls_sector_is_the_one_that_diagonalisation_finds(system):
    config = configured(system, WHOLE)
    group = settling.group_of(config.system, config.train.ramp[0])
    assert group.sector(group.by_signs(()), "") == group.sector(group.by_diagonalising(()), "")


@pytest.mark.parametrize("rule", ["none", "marshall"])
def test_a_target_is_in_the_physical_frame(rule):
    """The six-site ring's lowest levels at these quantum numbers, by a diagonalisation in the plain frame."""
    plain = build_system(configured(RING, WHOLE).system)
    states, matrix = np.asarray(plain.hilbert.all_states()), plain.sparse.toarray()
    step, flip = (
        np.eye(20)[np.asarray(plain.hilbert.states_to_numbers(x))] for x in (np.roll(states, 1, 1), -states)
    )
    for momentum, inversion in [(3, -1), (0, 1), (0, -1), (1, 1), (2, -1)]:
        conditions = np.vstack(
            [step - np.exp(2j * np.pi * momentum / 6) * np.eye(20), flip - inversion * np.eye(20)]
        )
        basis = scipy.linalg.null_space(conditions)
        target = f"target={{momentum: [{momentum}], spin_inversion: {inversion}}}"
        energy, sector = lowest_in_projection(configured(RING, WHOLE, f"system.sign_rule={rule}", target))
        assert energy == pytest.approx(np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[0])
        assert (
            f"momentum [{momentum}]" in sector.description
            and f"inversion {inversion:+}" in sector.description
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["target.momentum=[0, 0]"], "each of the 1 sides"),
        (["target={momentum: [1], irrep: a1}"], "keeps this momentum"),
        (["target={momentum: [0], irrep: B1}"], "only A1 and A2"),
        (["target={momentum: [0], irrep: A2, spin_inversion: 1}"], "has no part in the sector"),
        (["model={name: cnn, blocks: 1, channels: 2}", "train.ramp=[]"], "ignores translations"),
        (
            ["model={name: cnn}", "system={name: shastry_sutherland, size: [4, 2]}", "train.ramp=[]"],
            "ignores every",
        ),
        (["model.complex=false", "train.ramp=[]"], "is positive, but 100%"),
        (["system={name: tfim, field: -2}", "train.ramp=[]"], "is positive, but 100%"),
        (["system={name: tfim, field: [-1, 2]}", "train.ramp=[]"], "is positive"),
    ],
)
def test_a_wave_function_that_cannot_be_the_state_is_refused(settings, message):
    assert re.search(message, command("plan", TINY, *overrides(RING, WHOLE, *settings), code=2))


def test_without_theory_or_diagonalisation_trials_choose_once_and_say_so(folder, monkeypatch):
    monkeypatch.setattr(settling, "lowest", lambda *_: None)
    monkeypatch.setattr("srlab.stages.sector_trials._STEPS", 60)
    settling._sector.cache_clear()
    update = "update={name: sr, shift: 0.01}", "train.learning_rate=0.01"
    more = "sampling.n_samples=128", "compute.precision=double"
    line = [TINY, *overrides(RING, "{symmetry: translations}", *update, *more)]
    try:
        output = command("run", *line)
        assert "momentum [3] in units of 2π/L (the lowest of 2 trials" in output and "afresh" not in output
        run_here(*line, "train.steps=9")
    finally:
        settling._sector.cache_clear()
    assert (len(runs(folder, "sector")), len(runs(folder, "train"))) == (1, 3)


def test_a_vit_tells_places_apart_where_the_system_does():
    def ignores_shifts(*settings):
        config = settling.settled(
            configured(RING, "{}", "model={name: vit, depth: 1, width: 4}", *settings), None
        )
        x = np.array([[1, 1, -1, 1, -1, -1]], np.int8)
        return np.isclose(*np.asarray(log_psi(setup_for(config).at_random(), np.r_[x, np.roll(x, 2)])))

    assert ignores_shifts() and not ignores_shifts("system.periodic=false")
