"""VarBench's lattice problems: what each name means, and the energies that others have found.

varbench.csv is from github.com/varbench/varbench at 390a21e (Apache 2.0; Wu et al., Science, 2024), and the energies are
its contributors'. Which entries count as exact, QMC, VMC or DMRG is model-labelled from their methods' names. The table
is as published, and its errata are applied here.
"""

import csv
import difflib
import math
import re
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

from srlab.errors import SettingError

_NAME = re.compile(r"(\w+)/([a-z]+)(?:-([\dx]+))?_(\d+)_(PO|PA|P|O)(?:_(.*))?")
# The exact and the VMC energies belong to these, and the DMRG energies to the U of the name.
_TRUE_U = {"3.5981": 3.59381366, "2.1544": 2.15443469}
_FURTHER = {"t12": {"t_prime": -0.25}, "UV1V2": {"v": 1.0, "v_prime": 0.5}}  # from those problems' pages
_WRONG = {
    "Hubbard/square_36_PA_18_2": "vmc",  # it is that of 64 sites
    "tV/square_64_P_32_4": "reference",  # it lies above the DMRG energy
}


class Problem(NamedTuple):
    name: str
    reference: float | None
    kind: str  # of the reference: "exact" or "qmc"
    vmc: float | None  # the lowest entry
    vmc_error: float
    vmc_method: str
    dmrg: float | None


@cache
def problems() -> dict[str, Problem]:
    lines = resources.files(__package__).joinpath("varbench.csv").read_text("utf-8").splitlines()
    return {row["problem"]: _corrected(row) for row in csv.DictReader(lines)}


def _corrected(row: dict[str, str]) -> Problem:
    name, method = row["problem"], row["best_vmc_method"]
    reference, vmc, dmrg = (
        float(row[key]) if row[key] else None for key in ("reference", "best_vmc", "best_dmrg")
    )
    method = method if method[:1].isalpha() or method[:2] == "2D" else ""
    problem = Problem(
        name, reference, row["reference_kind"], vmc, float(row["best_vmc_sigma"] or 0), method, dmrg
    )
    wrong = "dmrg" if name.rpartition("_")[2] in _TRUE_U else _WRONG.get(name)
    return problem._replace(**{wrong: None}) if wrong else problem  # type: ignore[arg-type]


def buildable() -> list[str]:
    return [name for name in problems() if _section(name)]


def section_of(word: str, key: str) -> dict[str, Any]:
    """The `system` that a name stands for, in any case. Raises `SettingError` with the nearest names that can be built."""
    spelled = {name.lower(): name for name in problems()}
    name = spelled.get(word.lower().removesuffix(".md"))
    if name and (section := _section(name)):
        return section
    cause = "is not one of VarBench's problems"
    if name:
        is_tilted = "square" in name or "triangular" in name
        cause = (
            "is a tilted cluster, which its name does not fix"
            if is_tilted
            else "has a lattice that srlab lacks"
        )
    nearest = difflib.get_close_matches(word.lower(), [each.lower() for each in buildable()], 3, 0)
    raise SettingError(
        key, f"'{word}' {cause}; the nearest are {', '.join(spelled[each] for each in nearest)}"
    )


def _section(name: str) -> dict[str, Any] | None:
    model, lattice, cells, sites, boundary, rest = _NAME.findall(name)[0]
    side, numbers = math.isqrt(int(sites)), rest.split("_")
    size = [int(sites)] if lattice == "chain" else list(map(int, cells.split("x"))) if cells else [side, side]
    if lattice in ("pyrochlore", "shuriken") or (not cells and math.prod(size) != int(sites)):
        return None
    section: dict[str, Any] = {"size": size, "periodic": boundary != "O"}
    match model:
        case "Heisenberg":
            return section | {"name": "heisenberg", "lattice": lattice.replace("rectangular", "square")}
        case "J1J2":
            return section | {"name": "j1j2", "j2": float(rest)}
        case "TFIsing":  # with every spin turned about z, which changes the sign of X
            return section | {"name": "tfim", "field": [float(rest)], "j": -1.0}
        case "tV":
            return section | {"name": "tv", "fermions": int(numbers[0]), "v": float(numbers[1])}
    section |= {
        "name": "hubbard",
        "electrons": [int(numbers[0])] * 2,
        "u": _TRUE_U.get(numbers[1], float(numbers[1])),
    }
    section["last_side"] = {"PO": "open", "PA": "antiperiodic"}.get(boundary, "same")
    return section | {key: value for word in numbers[2:] for key, value in _FURTHER[word].items()}
