"""A report as a list of blocks, and the files it becomes."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from srlab.experiments.page.tables import Table
from srlab.store.formats import fingerprint, write_atomically

_FINDINGS = ".findings"
ReportLink = tuple[str, str, str]  # its label, the report's folder, and a note


@dataclass(frozen=True)
class Block:
    kind: Literal["heading", "text", "list", "links", "code", "table", "figure"]
    text: str = ""
    name: str = ""
    content: str | list[str] | list[ReportLink] | Table | Figure | None = None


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

    def found(self, sentence: str, figures: Mapping[str, float | None] | None = None) -> None:
        self.findings.append(sentence)
        self.figures |= {key: float(value) for key, value in (figures or {}).items() if value is not None}

    def heading(self, text: str) -> None:
        self.blocks.append(Block("heading", text))

    def text(self, text: str) -> None:
        self.blocks.append(Block("text", text))

    def items(self, items: list[str]) -> None:
        self.blocks.append(Block("list", content=items))

    def links(self, links: list[ReportLink]) -> None:
        self.blocks.append(Block("links", content=links))

    def code(self, title: str, text: str) -> None:
        self.blocks.append(Block("code", title, content=text))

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
    ) -> None:
        table = Table(pd.DataFrame(rows), headers or {}, methods or {}, settings)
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
                for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
                    buffer = io.BytesIO()
                    block.content.savefig(buffer, format=suffix, dpi=130, metadata=metadata)
                    files[f"{block.name}.{suffix}"] = buffer.getvalue()
                    block.content.set_layout_engine("none")  # it is laid out now, which is half of the cost
        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("srlab.experiments.page", "."), autoescape=True
        )
        page = pages.get_template("page.html").render(
            document=self, image=lambda name: base64.b64encode(files[f"{name}.png"]).decode()
        )
        return files | {"index.html": page.encode()}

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


def folder_name(name: str) -> str:
    """Safe on any file system. A name that had to change gets a hash, so that two never collide."""
    safe = re.sub(r"[^\w-]+", "_", name).strip("_-").encode()[:100].decode(errors="ignore")
    return name if safe == name else f"{safe}-{fingerprint(name)[:8]}".lstrip("-")
