"""What all figures share. Nothing here touches pyplot or Matplotlib's global settings."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which readers with colour blindness can tell apart
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, GREY, "#56b4e9")

SCORES = {
    "residual": r"held-out residual $\hat{\mathcal{E}}_{val}$",
    "variance": r"multi-batch variance $\mathcal{V}_{mb}$",
}
SHIFT = r"diagonal shift $\lambda$"

Sharing = bool | Literal["row", "col"]


def panels(
    count: int = 1, per_row: int = 0, height: float = 3.3, sharex: Sharing = False, sharey: Sharing = False
) -> tuple[Figure, list[Axes]]:
    """In one row, unless there are more than `per_row`."""
    columns = min(count, per_row or count)
    rows = -(-count // columns)
    figure = Figure(figsize=(min(11.0, 1.6 + 4.0 * columns), height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey).ravel())
    while len(axes) > count:
        axes.pop().remove()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.2)
        ax.set_axisbelow(True)
        ax.set_prop_cycle(color=COLOURS)
    return figure, axes


def literal(text: str) -> str:
    """Users' text, safe from Matplotlib's maths mode."""
    return text.replace("$", r"\$")


def log_if_positive(ax: Axes, values: ArrayLike) -> None:
    if (np.asarray(values, float) > 0).any():
        ax.set_yscale("log")
