"""Run the notebooks, or those that are named, and save their output. ``make notebooks`` calls this."""

import sys
from pathlib import Path

import nbclient
import nbformat


def without_progress(notebook):
    """Lines that count the wait overwrite one another, and mean nothing afterwards."""
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = [
                x for x in cell.outputs if x.get("name") != "stderr" or ("\r" not in x.text and x.text.strip())
            ]
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path("notebooks").glob("*.ipynb")):
        nbformat.write(without_progress(nbclient.execute(nbformat.read(path, 4), timeout=900)), path)
