"""The papers' scripts in quick mode, the recipes and the notebooks."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
PAPER = ROOT / "experiments/recipes/new_family.py"
pytestmark = pytest.mark.slow


def test_every_table_is_regenerated(tmp_path):
    subprocess.run([sys.executable, "-m", "experiments.papers", "--quick", "--out", tmp_path], cwd=ROOT, check=True)
    tables = {path.stem: pd.read_csv(path, dtype={"table": str}) for path in tmp_path.glob("*.csv")}
    assert {name: table.table.nunique() for name, table in tables.items()} == {
        "half_triangle": 2,
        "weibull": 1,
        "burr12": 4,
        "kie": 16,
    }
    assert tables["burr12"].agrees.mean() > 0.7 and (tmp_path / "burr12_posterior.png").exists()


def test_the_whole_paper_runs_and_compiles(tmp_path):
    subprocess.run([sys.executable, PAPER, "20"], cwd=tmp_path, check=True)
    assert (tmp_path / "paper.tex").read_text().count(r"\begin{tabular}") == 3
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize("path", sorted(set(PAPER.parent.glob("[a-z]*.py")) - {PAPER}), ids=lambda path: path.stem)
def test_recipe_gives_a_full_table(path, monkeypatch, capsys):
    assert path.name in (ROOT / "docs/recipes.md").read_text()
    monkeypatch.setattr(sys, "argv", [path.name, "10"])
    runpy.run_path(str(path))
    rows = [line for line in capsys.readouterr().out.splitlines() if " & " in line][1:]
    assert len(rows) >= 2 and all(row.endswith("& 0 \\\\") and "& - &" not in row for row in rows)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs(path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=900)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
