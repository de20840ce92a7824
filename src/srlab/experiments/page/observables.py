"""A state's observables: maps over the Brillouin zone and the lattice, and every value."""

from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from srlab.experiments.page.document import Document
from srlab.experiments.page.measured import observed_in
from srlab.experiments.page.plots import panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import measured, number
from srlab.stages.results import Observed

SYMBOLS = {
    "structure_factor": "$S^{zz}(q)$",
    "momentum_distribution": "$n(k)$",
    "spin_correlations": r"$\langle S_0 \cdot S_r \rangle$",
    "density": r"$\langle n_r \rangle$",
    "renyi_entropy": "second Renyi entropy",
}
_IN_THE_ZONE = ("structure_factor", "momentum_distribution")
_PIXELS = 241


def table_of(observed: Observed) -> pd.DataFrame:
    return pd.DataFrame(map(vars, observed.values)).astype({"exact": float})


def section(tracked: Tracked, document: Document) -> None:
    if observed := observed_in(tracked):
        show(observed, document)


def show(observed: Observed, document: Document) -> None:
    table = table_of(observed)
    document.heading("Observables")
    for name, rows in table.groupby("name", sort=False):
        if name == "structure_factor":
            peak = rows.loc[rows["value"].idxmax()]
            exact = "" if np.isnan(peak["exact"]) else f" (exact: {number(peak['exact'], 4)})"
            size = measured(peak["value"], peak["error"])
            document.found(f"The structure factor peaks at q = ({peak['label']}) 2π/L, with {size}{exact}.")
        if name in SYMBOLS and len(rows) > 1:
            in_two_dimensions = observed.basis and len(observed.basis) == 2
            is_map = name in _IN_THE_ZONE and in_two_dimensions
            figure = (
                _zone(str(name), rows, np.array(observed.basis))
                if is_map
                else _line(str(name), rows, observed)
            )
            where = "over the first Brillouin zone" if name in _IN_THE_ZONE else "with one standard error"
            document.figure(str(name), figure, f"The {str(name).replace('_', ' ')}, {where}.")
    has_exact = table["exact"].notna().any()
    caption = f"From {observed.n_samples:,} samples, in spin-1/2 units. The standard errors are those of the sampling."
    caption += (
        " The exact values are of the eigenstate, so they also show the state's own error."
        if has_exact
        else ""
    )
    headers = {"error": None} | ({} if has_exact else {"exact": None})
    document.table("observables", table, caption, headers=headers, errors={"value": "error"})


def _numbers(rows: pd.DataFrame) -> Float[np.ndarray, "rows axes"]:
    return np.array([label.split(",") for label in rows["label"]], float)


def _line(name: str, rows: pd.DataFrame, observed: Observed) -> Figure:
    figure, (ax,) = panels()
    places = _numbers(rows)
    x, label = np.arange(len(rows)), "site"
    if name == "renyi_entropy":
        x, label = places[:, 0], "sites in the region"
    elif name in _IN_THE_ZONE and places.shape[1] == 1:
        x, label = 2 * places[:, 0] / len(rows), r"momentum / $\pi$"
    elif name == "spin_correlations" and observed.basis and places.shape[1] == len(observed.basis) > 1:
        sides = places.max(axis=0) + 1
        ax.set_xticks(x[:: int(sides[-1])], [f"({text})" for text in rows["label"][:: int(sides[-1])]])
        label = "r, in the order of the sites"
    ax.errorbar(x, rows["value"], rows["error"], fmt="o-", ms=4, lw=0.8, capsize=2, label="network")
    if rows["exact"].notna().any():
        ax.plot(x, rows["exact"], "s", ms=8, mfc="none", color="black", label="exact")
        ax.legend()
    ax.set(xlabel=label, ylabel=SYMBOLS[name])
    return figure


def _zone(name: str, rows: pd.DataFrame, basis: Float[np.ndarray, "2 2"]) -> Figure:
    columns = {"network": "value"} | ({"exact": "exact"} if rows["exact"].notna().any() else {})
    figure, axes = panels(len(columns), height=4, sharey=True)
    reciprocal, k = 2 * np.linalg.inv(basis).T, _numbers(rows)  # in units of pi
    reach, owners = _owners(k / (k.max(axis=0) + 1) @ reciprocal, reciprocal)
    top = rows[list(columns.values())].max(axis=None)
    for ax, (title, column) in zip(axes, columns.items(), strict=True):
        values = np.where(owners >= 0, rows[column].to_numpy()[owners], np.nan)
        image = ax.imshow(
            values, origin="lower", extent=(-reach, reach) * 2, vmin=0, vmax=top, interpolation="none"
        )
        _label(ax, title, "q" if name == "structure_factor" else "k")
    figure.colorbar(image, ax=axes, label=SYMBOLS[name])
    return figure


def _label(ax: Axes, title: str, letter: str) -> None:
    ax.set(title=title, xlabel=rf"${letter}_x / \pi$", ylabel=rf"${letter}_y / \pi$")
    ax.grid(False)
    ax.label_outer()


def _owners(
    momenta: Float[np.ndarray, "n 2"], reciprocal: Float[np.ndarray, "2 2"]
) -> tuple[float, np.ndarray]:
    """Half of the picture's side, and each pixel's nearest momentum, or -1 outside the first zone."""
    zones = np.array(list(product((0, -1, 1), repeat=2))) @ reciprocal
    reach = 0.62 * float(np.linalg.norm(reciprocal, axis=1).max())
    pixels = np.dstack(np.meshgrid(*[np.linspace(-reach, reach, _PIXELS)] * 2))
    nearest = KDTree((zones[:, None] + momenta).reshape(-1, 2)).query(pixels)[1] % len(momenta)
    return reach, np.where(KDTree(zones).query(pixels)[1] == 0, nearest, -1)
