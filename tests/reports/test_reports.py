import csv
import io
from pathlib import Path

import pandas as pd
import pytest

from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import literal, panels
from srlab.experiments.page.scores import over_checkpoints
from srlab.experiments.page.statistics import paired_interval
from srlab.store.names import folder_name

NAMES = [
    'it\'s "quoted"',
    "<script>alert(1)</script>",
    "=1+1",
    "../../up",
    "100%_a&b",
    "量子 ёж",
    "$x^$",
    "..",
    "a\\b",
]


def test_the_papers_paired_interval():
    interval = paired_interval([3.68774, -7.10294, 0.11361, -0.75241, -4.83285])
    assert interval == pytest.approx((-1.78, -7.05, 3.50), abs=0.005) and interval.includes_zero


def test_the_papers_error_bars():
    rows = pd.DataFrame({"method": "sr", "residual": [1.0, 3, 1, 3], "variance": 2.0})
    assert over_checkpoints(rows, ["method"]).iloc[0].tolist() == ["sr", 2, 0.5, 2, 0]


@pytest.mark.draws
def test_names_stay_text():
    document, (figure, (ax,)) = Document(NAMES[1], notices=NAMES), panels()
    ax.set_title(literal(NAMES[6]))
    document.table("t", {"name": NAMES, "value": -1.5}, NAMES[1])
    document.figure("f", figure, NAMES[0])
    files = {name: data.decode(errors="ignore") for name, data in document.files().items()}
    assert "<script>" not in files["index.html"] and "量子 ёж" in files["index.html"]
    assert list(csv.reader(io.StringIO(files["t.csv"])))[1:] == [
        ["'=1+1" if n == "=1+1" else n, "-1.5"] for n in NAMES
    ]
    assert r"100\%\_a\&b" in files["t.tex"] and r"a\textbackslash{}b" in files["t.tex"]


def test_folders_stay_inside_and_apart():
    folders = [folder_name(name) for name in [*NAMES, "量" * 200, "a/b", "a_b", "-rf"]]
    assert len(set(folders)) == len(folders) and folder_name("tfim-ablation") == "tfim-ablation"
    assert all(Path(f).name == f and f[0] not in ".-" and len(f.encode()) < 255 for f in folders)


def test_a_new_report_removes_the_old_ones_tables_and_not_the_users_files(tmp_path):
    old = Document("old")
    old.table("ablation", {"a": [1]}, "")
    old.write(tmp_path)
    (tmp_path / "mine.csv").touch()
    Document("new").write(tmp_path)
    assert [path.name for path in tmp_path.glob("*.csv")] == ["mine.csv"]
