"""Columns, methods and numbers as people read them. The CSV files keep the raw ones."""

import math
from collections.abc import Mapping
from typing import Any

METHODS = {
    "none": "No update",
    "sr": "Standard SR",
    "spring": "SPRING",
    "march": "MARCH",
    "whitened": "Whitened SR",
    "auto": "AutoSR",
    "bagged": "Bagged SR",
    "bagged_tuned": "Bagged SR, oracle shift",
    "shared_uniform": "Shared batch, uniform",
    "shared_stacked": "Shared batch, stacked",
    "independent_uniform": "Independent batches, uniform",
    "mssr": "MS-SR",
    "pooled": "Pooled and cross-validated",
}

_SYSTEMS = {
    "tfim": "Transverse-field Ising model",
    "heisenberg": "Heisenberg model",
    "j1j2": "J1-J2 model",
    "shastry_sutherland": "Shastry-Sutherland model",
    "hubbard": "Hubbard model",
    "tv": "t-V model",
}
_USUAL = [
    ("periodic", True),
    ("units", "pauli"),
    ("graph", "regular"),
    ("sign_rule", "none"),
    ("sector", "zero"),
]
_USUAL += [("j", 1.0), ("t", 1.0), ("anisotropy", 1.0), ("field_z", 0.0), ("t_prime", 0.0)]
_USUAL += [("v", 0.0), ("v_prime", 0.0), ("last_side", "same")]
_HEADERS = {
    "residual": "Held-out residual",
    "energy_variance": "Energy variance",
    "n_samples": "Samples",
    "n_parameters": "Parameters",
    "r_hat": "R-hat",
    "v_score": "V-score",
    "k": "K",
    "low": "95% from",
    "high": "to",
    "comparison": "Matched",
}


def header(column: str) -> str:
    words = column.replace("_%", " (%)").replace("_", " ").replace("paper ", "paper's ")
    return _HEADERS.get(column, words[:1].upper() + words[1:])


def method(key: str, renamed: Mapping[str, str] = METHODS) -> str:
    """A user's own rule keeps its name."""
    if known := renamed.get(key) or METHODS.get(key):
        return known
    for suffix, words in (("_tuned", "tuned"), ("_extra", "extra")):
        if key.endswith(suffix):
            return f"{method(key.removesuffix(suffix))}, {words}"
    return key


def number(value: float, digits: int = 3) -> str:
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10**digits <= abs(value) < 1e7:
        return f"{value:,.0f}"
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    if not exponent and 0 < abs(value) < 1e-3:
        mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
        mantissa = mantissa.rstrip("0").rstrip(".")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def measured(value: float, error: float, digits: int = 3) -> str:
    """`0.0516 ± 0.0038`: two digits of the error. One that is zero or unknown is left out."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return number(value, digits)
    last = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if -4 < first < 7:
        return f"{round(value, -last):.{max(0, -last)}f} ± {round(error, -last):.{max(0, -last)}f}"
    places = max(0, first - last)
    return f"({value / 10**first:.{places}f} ± {error / 10**first:.{places}f})e{first}"


def change(value: float, reference: float) -> str:
    """`36% lower`."""
    ratio = value / reference if reference else math.nan
    if not math.isfinite(ratio):
        return f"{number(value)} against {number(reference)}"
    return f"{abs(ratio - 1):.0%} {'lower' if ratio < 1 else 'higher'}"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def system(section: Mapping[str, Any]) -> str:
    """`J1-J2 model, 4×4, j2 = 0.5`, from a stored config's section."""
    keys = {key: value for key, value in section.items() if (key, value) not in _USUAL}
    if "factory" in keys:
        return f"system {keys['factory']}"
    name, size = keys.pop("name"), keys.pop("size")
    words = [_SYSTEMS.get(name, name), "×".join(map(str, size)) if len(size) > 1 else f"{size[0]} sites"]
    for key, value in keys.items():
        joint = " to " if key == "field" else " + "
        words.append(f"{key} = {joint.join(map(str, value)) if isinstance(value, list) else value}")
    return ", ".join(words)
