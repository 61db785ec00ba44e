"""Kim, Kang and Seo (2011): Tables 4.1 and 4.2."""

import jax
import numpyro.distributions as dist
import pandas as pd

import jaxrel as rel
from experiments.papers.report import PUBLISHED, simulated
from jaxrel import losses

REPLICATES = 10_000
TABLES = pd.read_csv(PUBLISHED / "half_triangle.csv", dtype={"table": str})
CELLS = TABLES[TABLES.table == "4.1"]


def studies(replicates):
    three = [losses.SquaredError(), losses.Linex(2), losses.Linex(10)]
    yield rel.Study(
        family=rel.families.ehtd.fix(sigma=1.0),
        truth={"lam": 0.83676},
        plans=[rel.plans.HybridTypeI(n, r, T) for n, r, T in zip(CELLS.n, CELLS.r, CELLS["T"], strict=True)],
        estimators={
            "MLE": rel.MaximumLikelihood(),
            "4.1": rel.Bayes({"lam": dist.Gamma(3.0, 3.0)}, three),
            "4.2": rel.Bayes({"lam": rel.priors.Power(1)}, three),
        },
        targets=["lam", rel.targets.reliability(0.5)],
        replicates=replicates,
    )


def rows(quick, out):
    (study,) = studies(200 if quick else REPLICATES)
    ours = study.run(jax.random.key(2011)).to_frame().set_index(["cell", "estimator", "loss", "target"]).sort_index()
    for index, line in TABLES.iterrows():
        for symbol, target, shape in (("lam", "lam", 2), ("R", "R(0.5)", 10)):
            rules = {
                "mle": ("MLE", "none"),
                "mean": (line.table, "SquaredError()"),
                "linex": (line.table, f"Linex(a={shape})"),
            }
            for kind, rule in rules.items():
                result, entry = (
                    ours.loc[(index % len(CELLS), *rule, target)],
                    f"T={line['T']} n={line.n} r={line.r} {target} {kind}",
                )
                method = "MLE" if kind == "mle" else "exact"
                yield simulated(line.table, entry, line[f"{symbol}_{kind}"], result, "mse", REPLICATES, method)
