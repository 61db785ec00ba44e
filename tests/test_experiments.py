"""The papers' scripts in quick mode, and the notebooks."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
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


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs(path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=900)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
