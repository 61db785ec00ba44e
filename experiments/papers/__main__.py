"""python -m experiments.papers [--quick] [--out DIR] [PAPER ...]"""

import argparse
from pathlib import Path

import jaxrel as rel
from experiments.papers import PAPERS
from experiments.papers.report import publish

parser = argparse.ArgumentParser(description="Regenerate the papers' tables and compare them with the printed ones.")
parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; by default all")
parser.add_argument("--quick", action="store_true", help="few replicates, to check that everything runs")
parser.add_argument("--out", type=Path, default=Path("results/papers"))
options = parser.parse_args()
if unknown := set(options.papers) - PAPERS.keys():
    parser.error(f"unknown paper {unknown.pop()}")

rel.setup()
options.out.mkdir(parents=True, exist_ok=True)
for name in options.papers or PAPERS:
    publish(name, list(PAPERS[name].rows(options.quick, options.out)), options.out)
