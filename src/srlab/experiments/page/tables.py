"""A table: raw in its CSV file, and as people read it on the page, in LaTeX and in the terminal."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral

import pandas as pd

from srlab.experiments.page import wording

_DIGITS = {"r_hat": 4, "value": 6, "exact": 6, "exact_gap": 5, "gap": 5}
_ERRORS = ("_se", "_sd", "_error")
# pandas' own escaping leaves <, >, |, [ and * to LaTeX.
_ESCAPES = {c: rf"\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "∞": r"$\infty$",
    "\n": " ",
}
_LATEX = str.maketrans(_ESCAPES)


@dataclass(frozen=True)
class Table:
    """A column `x` is shown together with its `x_se`, `x_sd` or `x_error`.

    `headers` renames columns for the reader, or with None leaves them to the CSV file. `methods` renames methods.
    """

    frame: pd.DataFrame
    headers: Mapping[str, str | None] = field(default_factory=dict)
    methods: Mapping[str, str] = field(default_factory=dict)
    settings: Sequence[str] = ()  # columns that are no measurements: they keep all their digits
    errors: Mapping[str, str] = field(default_factory=dict)  # a column's, where that has a name of its own

    def columns(self) -> list[str]:
        names = [str(column) for column in self.frame.columns]
        merged = {self._error_of(name) for name in names}
        return [name for name in names if name not in merged and self.headers.get(name, name) is not None]

    def is_numeric(self, column: str) -> bool:
        return pd.api.types.is_numeric_dtype(self.frame[column])

    def cells(self) -> list[list[str]]:
        """The header, then the rows."""
        columns = self.columns()
        rows = [[self._cell(row, column) for column in columns] for row in self.frame.to_dict("records")]
        return [[self.headers.get(column) or wording.header(column) for column in columns], *rows]

    def narrowest(self) -> int:
        """In characters, with text wrapped at every space and numbers kept whole."""
        (header, *rows), width = self.cells(), 0
        for i, column in enumerate(self.columns()):
            cells = [row[i] for row in rows]
            words = cells if self.is_numeric(column) else " ".join(cells).split()
            width += min(30, max(map(len, [*header[i].split(), *words]))) + 2
        return width

    def plain_text(self) -> str:
        rows = self.cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def csv(self) -> str:
        return self.frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")

    def latex(self) -> str:
        header, *rows = ([cell.translate(_LATEX) for cell in row] for row in self.cells())
        alignment = "".join("r" if self.is_numeric(column) else "l" for column in self.columns())
        return pd.DataFrame(rows, columns=header).to_latex(index=False, column_format=alignment)

    def _error_of(self, column: str) -> str | None:
        if column in self.errors:
            return self.errors[column]
        found = [column + suffix for suffix in _ERRORS if column + suffix in self.frame]
        is_measured = self.is_numeric(column) and not {column, *found} & set(self.settings)
        return found[0] if found and is_measured else None

    def _cell(self, row: Mapping[str, object], column: str) -> str:
        value, error = row[column], row.get(self._error_of(column) or "")
        if pd.isna(value):
            return ""
        if column in self.settings:
            return f"{value:.15g}" if isinstance(value, float) else str(value)
        if isinstance(value, Integral):
            return str(value) if column == "seed" else f"{value:,}"
        if not isinstance(value, float):
            return wording.method(str(value), self.methods) if column in ("method", "rule") else str(value)
        is_energy = "energy" in column and not re.search("error|variance", column)
        digits = 8 if is_energy else _DIGITS.get(column, 3)
        return wording.measured(value, error if isinstance(error, float) else 0.0, digits)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
