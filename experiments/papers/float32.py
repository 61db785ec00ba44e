"""python -m experiments.papers.float32 [REPLICATES]: the papers' studies in float32, beside float64."""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import jaxrel as rel
from experiments.papers import PAPERS


def table(paper, replicates, float64):
    with jax.enable_x64(float64), warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
        return pd.concat([x.run(jax.random.key(32)).to_frame() for x in paper.studies(replicates)], ignore_index=True)


def compared(paper, replicates):
    """The gaps between the means and between the MSEs, in standard errors, and the further share that failed."""
    single, double = (table(paper, replicates, float64) for float64 in (False, True))
    # An estimate that never exists, as the MLE of a parameter that is not identified, has no mean to compare.
    exists = (single.failed < single.replicates) | (double.failed < double.replicates)
    single, double = single[exists], double[exists]
    gaps = [(single[x] - double[x]) / np.hypot(single[f"{x}_mcse"], double[f"{x}_mcse"]) for x in ("mean", "mse")]
    gaps, further = np.abs(np.concatenate(gaps)), single.failed - double.failed
    return {
        "entries": gaps.size,
        "largest gap": np.max(gaps),
        "beyond 3": np.mean(gaps > 3),
        "more failed": further.sum() / double.replicates.sum(),
        "in the worst entry": np.max(further / double.replicates),
    }


if __name__ == "__main__":
    rel.setup()
    for name, paper in PAPERS.items():
        found = compared(paper, int(sys.argv[1]) if sys.argv[1:] else paper.REPLICATES)
        print(f"{name}: " + ", ".join(f"{measure} {value:.4g}" for measure, value in found.items()), flush=True)
