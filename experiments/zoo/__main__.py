"""python -m experiments.zoo [FAMILY ...]. It fails unless 99% are accounted for, and 99% of answers are covered."""

import argparse

import jax
import numpy as np

import jaxrel as rel
from experiments.zoo.check import check
from experiments.zoo.families import ZOO

parser = argparse.ArgumentParser(description="Check families typed as plain cdfs against a dense grid.")
parser.add_argument("names", nargs="*", metavar="FAMILY", help=f"any of {', '.join(ZOO)}; by default all")
parser.add_argument("--samples", type=int, default=200)
options = parser.parse_args()
if unknown := set(options.names) - set(ZOO):
    parser.error(f"unknown family {unknown.pop()}")

rel.setup()
print("| Family | Estimator | Accounted for | Covered | Resolved by the grid | Largest difference | Statuses |")
print("|---" * 7 + "|")
scores = []
for name in options.names or ZOO:
    for kind, score in check(name, options.samples).items():
        shares = " | ".join(f"{np.sum(x)} of {x.size}" for x in (score.accounted, score.covered))
        grid = f"{score.distance.size} | {score.distance.max():.0e}" if score.distance.size else " | "
        statuses = ", ".join(f"{status} {count}" for status, count in score.statuses.most_common())
        print(f"| {name} | {kind} | {shares} | {grid} | {statuses} |", flush=True)
        scores.append(score)
    jax.clear_caches()
accounted, covered = (np.concatenate([score[column] for score in scores]).mean() for column in (1, 2))
print(f"\n{accounted:.2%} got an answer or a true reason, and {covered:.2%} of the answers are within their error.")
raise SystemExit(int(min(accounted, covered) < 0.99))
