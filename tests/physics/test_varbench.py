"""VarBench's problems by name, against the energies in its table."""

import csv
from importlib import resources

import numpy as np
import pytest
from commands import command
from scipy.linalg import eigvalsh_tridiagonal
from tiers import long

from srlab.config import varbench
from srlab.config.coercion import build
from srlab.config.systems import SystemSection, problem_of

TABLE = {
    row["problem"]: row for row in csv.DictReader((resources.files("srlab.config") / "varbench.csv").open())
}
QUICK = ("J1J2/square_16_P_0.8", "Heisenberg/triangular_16_P", "TFIsing/chain_10_O_1")


def section(name, **keys):
    return build(SystemSection, {"name": "varbench", "problem": name} | keys)


def exact(*words):
    return [
        name
        for name in varbench.buildable()
        if TABLE[name]["reference_kind"] == "exact" and name.startswith(words)
    ]


SMALL = exact("J1J2/square_16", "tV/square_16", "TFIsing/chain", "Heisenberg/chain", "Heisenberg/kagome-2x3")
SMALL += exact("Heisenberg/square_16", "Heisenberg/triangular_16")


@pytest.mark.parametrize("name", [name if name in QUICK else long(name) for name in SMALL])
def test_a_small_problem_has_its_exact_energy(name):
    found = section(name).build().exact_energies(None)[0]
    assert found == pytest.approx(float(TABLE[name]["reference"]), rel=2e-8)


@pytest.mark.soak
@pytest.mark.parametrize("name", exact("Hubbard/"))
def test_a_hubbard_problem_has_its_exact_energy(name):
    """H is the hopping of one spin acting on either index of psi, plus the double occupancies."""
    from srlab.physics.fermions import tv

    settings = section(name)
    one = tv(settings.size, settings.electrons[0], 0.0)
    filled = np.asarray(one.hilbert.all_states(), float)
    hopping, doubles = one.sparse.tocsr(), settings.u * filled @ filled.T

    psi, before = np.random.default_rng(0).normal(size=doubles.shape), 0.0
    diagonal, norms, energies = [], [np.linalg.norm(psi)], [np.inf] * 5
    while (
        len(diagonal) < 20 or energies[-5] - energies[-1] > 2e-7
    ):  # Lanczos's method; ARPACK's takes far longer
        psi /= norms[-1]
        after = hopping @ psi + (hopping @ psi.T).T + doubles * psi
        diagonal.append(np.vdot(psi, after))
        energies.append(eigvalsh_tridiagonal(diagonal, norms[1:])[0])
        after -= diagonal[-1] * psi + norms[-1] * before
        before, psi = psi, after
        norms.append(np.linalg.norm(psi))
    assert energies[-1] == pytest.approx(float(TABLE[name]["reference"]), rel=1e-6)


def test_every_name_is_built_but_for_tilted_clusters_and_two_lattices():
    left = set(TABLE) - set(varbench.buildable())
    tilted = {name for name in left if "pyrochlore" not in name and "shuriken" not in name}
    assert {name.split("/")[1].split("_P")[0] for name in tilted} == {"square_50", "triangular_48"}
    for name in varbench.buildable():
        settings = section(name)
        assert problem_of(settings).name == name
        assert getattr(settings, "n_spins", np.prod(settings.size)) == int(TABLE[name]["sites"])


@pytest.mark.parametrize(
    "name",
    [
        "Hubbard/rectangular-4x8_32_PO_14_8",
        "tV/square_36_P_13_10",
        long("Hubbard/square_256_PA_107_8_t12_UV1V2"),
    ],
)
def test_the_mean_energy_is_the_tables(name):
    """VarBench's figure with V lets the spins' numbers vary, which moves it by a thousandth."""
    assert section(name).build().infinite_temperature_energy == pytest.approx(
        float(TABLE[name]["e_infinity"]), rel=2e-3 if "V1" in name else 1e-9
    )


@pytest.mark.parametrize(("last_side", "offset"), [("antiperiodic", 0.5), ("open", None)])
def test_free_electrons_fill_the_band_of_their_boundary(last_side, offset):
    settings = {
        "name": "hubbard",
        "size": [3, 4],
        "electrons": [2, 1],
        "u": 0,
        "t_prime": 0.3,
        "last_side": last_side,
    }
    along = np.pi * np.arange(1, 5) / 5 if offset is None else 2 * np.pi * (np.arange(4) + offset) / 4
    x, y = np.meshgrid(np.cos(2 * np.pi * np.arange(3) / 3), np.cos(along))
    band = np.sort((-2 * x - 2 * y - 4 * 0.3 * x * y).ravel())
    assert build(SystemSection, settings).build().exact_energies(None)[0] == pytest.approx(
        2 * band[0] + band[1]
    )


@pytest.mark.soak
def test_neighbours_repel_whatever_their_spins():
    keys = {"name": "hubbard", "size": [6], "electrons": [2, 1], "u": 3, "t_prime": 0.2}
    plain, system = (build(SystemSection, keys | more).build() for more in ({}, {"v": 1.0, "v_prime": 0.5}))
    n = np.asarray(system.hilbert.all_states()).reshape(-1, 2, 6).sum(axis=1)
    added = (n * (np.roll(n, 1, axis=1) + 0.5 * np.roll(n, 2, axis=1))).sum(axis=1)
    np.testing.assert_allclose((system.sparse - plain.sparse).toarray(), np.diag(added), atol=1e-12)
    assert system.infinite_temperature_energy == pytest.approx(system.sparse.diagonal().mean())


def test_only_a_ground_states_space_stands_for_the_problem():
    assert problem_of(section("J1J2/square_36_P_0.5", sector=1)) is None
    assert (
        problem_of(build(SystemSection, {"name": "j1j2", "size": [6, 6], "sign_rule": "marshall"})).vmc
        == -72.54722
    )


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("J1J2/square_36_P_0.55", "not one of VarBench's problems; the nearest are J1J2/square_36_P_0.5"),
        ("Heisenberg/square_50_P", "tilted cluster"),
        ("Heisenberg/shuriken_24_P", "lattice that srlab lacks; the nearest are Heisenberg/"),
    ],
)
def test_a_name_that_cannot_be_built_gets_the_nearest(name, words):
    assert words in command("solve", name, code=2)
    assert words in command("exact", "solve", f"system.problem={name}", code=2)
