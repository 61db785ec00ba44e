"""Comparing a published number with ours."""

from pathlib import Path

import numpy as np
import pandas as pd

PUBLISHED = Path(__file__).parent / "published"


def row(table, entry, published, ours, error=0.0, *, noise=0.0, method="exact", note=""):
    """They agree within four combined standard errors, or within 0.1% for a value that is not simulated.

    ``noise`` is the published value's own Monte Carlo error.
    """
    ours, error = float(ours), float(error)
    allowed = 4 * np.hypot(error, noise) if noise else 4 * error + 1e-3 * abs(published)
    found = {"published": published, "ours": ours, "error": error, "agrees": bool(abs(ours - published) <= allowed)}
    return {"table": str(table), "entry": entry, "method": method} | found | {"note": note}


def simulated(table, entry, published, result, measure, their_replicates, method="exact"):
    """From one row of a study. The paper's error is ours, scaled to its number of replicates."""
    error = result[f"{measure}_mcse"]
    noise = error * np.sqrt(result.replicates / their_replicates)
    return row(
        table, f"{entry} {measure}", published, result[measure], error, noise=noise, method=method, note=result.causes
    )


def publish(name, rows, out):
    table = pd.DataFrame(rows)
    table.to_csv(out / f"{name}.csv", index=False)
    print(f"\n{name}\n{table.to_string(index=False, float_format='{:.6g}'.format)}\n")
    print(table.groupby(["table", "method"], sort=False).agrees.agg(agree="sum", of="size").to_string(), flush=True)
