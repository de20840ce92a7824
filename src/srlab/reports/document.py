"""A report as a list of blocks, and the files it becomes."""

import base64
import io
import re
from dataclasses import dataclass, field
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

_LATEX = {c: rf"\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "\n": " ",
}


@dataclass
class Block:
    kind: str  # heading, text, list, code, table or figure
    text: str = ""
    name: str = ""
    content: Any = None


@dataclass
class Document:
    """All text is plain. Each format escapes it in its own way."""

    title: str
    blocks: list[Block] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    headline: pd.DataFrame | None = None  # the table to print in the terminal

    def heading(self, text: str) -> None:
        self.blocks.append(Block("heading", text))

    def text(self, text: str) -> None:
        self.blocks.append(Block("text", text))

    def items(self, items: list[str]) -> None:
        self.blocks.append(Block("list", content=items))

    def table(self, name: str, rows: Any, caption: str, headline: bool = False) -> None:
        frame = pd.DataFrame(rows)
        self.blocks.append(Block("table", caption, name, frame))
        self.headline = frame if headline else self.headline

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        self.blocks.append(Block("figure", caption, name, figure))

    def files(self) -> dict[str, bytes]:
        files = {}
        for block in self.blocks:
            if block.kind == "table":
                files[f"{block.name}.csv"] = _csv(block.content).encode()
                files[f"{block.name}.tex"] = _latex(block.content).encode()
            elif block.kind == "figure":
                for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
                    buffer = io.BytesIO()
                    block.content.savefig(buffer, format=suffix, dpi=130, metadata=metadata)
                    files[f"{block.name}.{suffix}"] = buffer.getvalue()
        pages = jinja2.Environment(loader=jinja2.PackageLoader("srlab.reports", "."), autoescape=True)
        page = pages.get_template("page.html").render(
            document=self, cells=cells, image=lambda name: base64.b64encode(files[f"{name}.png"]).decode()
        )
        return files | {"index.html": page.encode()}


def cells(frame: pd.DataFrame) -> list[list[str]]:
    """The header and rows as people read them. Energies keep more digits than the rest."""

    def show(column: str, value: Any) -> str:
        if pd.isna(value):
            return ""
        is_energy = "energy" in column and not re.search("error|variance", column)
        return f"{value:.{8 if is_energy else 4}g}" if isinstance(value, float) else str(value)

    columns = [str(column) for column in frame.columns]
    return [
        columns,
        *([show(*cell) for cell in zip(columns, row, strict=True)] for row in frame.itertuples(False)),
    ]


def plain_text(frame: pd.DataFrame) -> str:
    rows = cells(frame)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows)


def _csv(frame: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
            else value
        )

    return frame.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def _latex(frame: pd.DataFrame) -> str:
    header, *rows = [
        " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\" for row in cells(frame)
    ]
    columns = "".join("r" if pd.api.types.is_numeric_dtype(dtype) else "l" for dtype in frame.dtypes)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])
