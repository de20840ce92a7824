"""A report as a list of blocks, and the files it becomes."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import quote

import jinja2
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from srlab.experiments.page.tables import Table
from srlab.store.formats import write_atomically

_FINDINGS = ".findings"
_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d[\d.,]*(?:e-?\d+)?(?: ± [\d.]+)?")
Link = tuple[str, str, "str | Link"]  # its label, its address, and a note


@dataclass(frozen=True)
class Block:
    kind: Literal["heading", "text", "list", "links", "code", "table", "figure"]
    text: str = ""
    name: str = ""
    content: str | list[str] | list[Link] | Table | Figure | None = None


@dataclass
class Document:
    """All text is plain. Each format escapes it in its own way."""

    title: str
    subtitle: str = ""
    findings: list[str] = field(default_factory=list)  # the sentences that it opens with
    figures: dict[str, float] = field(default_factory=dict)  # the parent run's metrics
    notices: list[str] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    headline: Table | None = None  # for the terminal
    has_index: bool = False  # in the folder above its own

    def found(self, sentence: str, figures: Mapping[str, float | None] | None = None) -> None:
        self.findings.append(sentence)
        self.figures |= {key: float(value) for key, value in (figures or {}).items() if value is not None}

    def heading(self, text: str) -> None:
        self.blocks.append(Block("heading", text))

    def text(self, text: str) -> None:
        self.blocks.append(Block("text", text))

    def items(self, items: list[str]) -> None:
        self.blocks.append(Block("list", content=items))

    def links(self, links: Iterable[Link]) -> None:
        self.blocks.append(Block("links", content=list(links)))

    def code(self, title: str, text: str) -> None:
        self.blocks.append(Block("code", title, content=text))

    def attach(self, name: str, title: str, text: str) -> None:
        """Shown as code, and written as a file."""
        self.blocks.append(Block("code", f"{title}: {name}", name, text))

    def table(
        self,
        name: str,
        rows: pd.DataFrame | Iterable[Mapping[str, object]],
        caption: str,
        *,
        headline: bool = False,
        headers: Mapping[str, str | None] | None = None,
        methods: Mapping[str, str] | None = None,
        settings: Sequence[str] = (),
        errors: Mapping[str, str] | None = None,
    ) -> None:
        table = Table(pd.DataFrame(rows), headers or {}, methods or {}, settings, errors or {})
        self.blocks.append(Block("table", caption, name, table))
        self.headline = table if headline else self.headline

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        self.blocks.append(Block("figure", caption, name, figure))

    def files(self) -> dict[str, bytes]:
        files = {}
        for block in self.blocks:
            if isinstance(block.content, Table):
                files[f"{block.name}.csv"] = block.content.csv().encode()
                files[f"{block.name}.tex"] = block.content.latex().encode()
            elif isinstance(block.content, Figure):
                files |= {
                    f"{block.name}.{suffix}": rendered(block.content, suffix) for suffix in ("png", "pdf")
                }
            elif block.name and isinstance(block.content, str):
                files[block.name] = block.content.encode()
        return files | {"index.html": self.page(files)}

    def page(self, files: Mapping[str, bytes], links: bool = True) -> bytes:
        """MLflow shows a page in a frame from which no link leads anywhere, so its copy has none."""
        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("srlab.experiments.page", "."), autoescape=True
        )
        pages.filters["prose"] = _unbroken
        page = pages.get_template("page.html").render(
            document=self, links=links, image=lambda name: base64.b64encode(files[f"{name}.png"]).decode()
        )
        return page.encode()

    def write(self, folder: Path) -> dict[str, bytes]:
        """Replaces the report that was there. Files that srlab did not write are left alone."""
        files, listing = self.files(), folder / ".files"
        for stale in set(listing.read_text().split()) - set(files) if listing.exists() else ():
            (folder / Path(stale).name).unlink(missing_ok=True)
        hidden = {listing.name: "\n".join(files).encode(), _FINDINGS: " ".join(self.findings).encode()}
        for name, data in (hidden | files).items():
            write_atomically(folder / name, data)
        return files


def findings_in(folder: Path) -> str:
    """Of the report that is there now. Those stored with its run may be an earlier release's."""
    return (folder / _FINDINGS).read_text("utf-8") if (folder / _FINDINGS).exists() else ""


def page_in(folder: str) -> str:
    return f"./{quote(folder)}/index.html"


def rendered(figure: Figure, suffix: str, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix, dpi=dpi, metadata={"CreationDate": None} if suffix == "pdf" else {})
    figure.set_layout_engine("none")  # it is laid out now, which is half of the cost
    return buffer.getvalue()


def _unbroken(text: str) -> Markup:
    """A browser may break a line after any hyphen, a minus sign included."""

    def kept_whole(number: re.Match[str]) -> str:
        return f'<span class="number">{number[0]}</span>' if set(number[0]) & set("-±") else number[0]

    return Markup(_NUMBER.sub(kept_whole, str(escape(text))))
