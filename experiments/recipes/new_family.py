"""A whole paper on the power Lindley family. It writes paper.tex and two figures to the present folder."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxrel as rel
from jaxrel import datasets, families, plans, plots

rel.setup()
replicates, parts = int(sys.argv[1]) if sys.argv[1:] else 1000, []
new = families.Family(
    "power Lindley",
    ["a", "b"],
    cdf=lambda t, p: 1 - (1 + p["b"] * t ** p["a"] / (p["b"] + 1)) * jnp.exp(-p["b"] * t ** p["a"]),
    initial=lambda data: {"a": 1.0, "b": 1.0},  # Without this, each replicate is searched from 19 starts.
)
rivals = [families.weibull, families.gamma, families.lognormal, families.birnbaum_saunders, families.inverse_gaussian]
for name, data in {"carbon": datasets.carbon_fibres(), "glass": datasets.glass_fibres()}.items():
    ranking, fit = rel.rank_families(data, [new, *rivals]), rel.mle(new, data)
    figure, ((first, second), (third, fourth)) = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    plots.total_time_on_test(data, first)
    plots.densities(ranking.fits, ax=second)
    plots.pp(fit, third)
    plots.profile_likelihood(fit, "a", ax=fourth)
    figure.savefig(f"{name}.pdf")
    parts += [
        rel.to_latex(ranking, 3, caption=f"The {name} fibres"),
        rf"\begin{{center}}\includegraphics[height=11cm]{{{name}}}\end{{center}}\clearpage",
    ]

estimators = {
    "MLE": rel.MaximumLikelihood(),
    "MPS": rel.MaximumSpacing(),
    "LS": rel.LeastSquares(),
    "WLS": rel.LeastSquares(weighted=True),
}
estimators |= {name: rel.MinimumDistance(kind) for name, kind in {"CvM": "cvm", "AD": "ad", "RAD": "right-ad"}.items()}
study = rel.Study(
    new, {"a": 1.5, "b": 1.0}, [plans.Complete(n) for n in (20, 40, 60, 80, 100)], estimators, ["a", "b"], replicates
)
table = study.run(jax.random.key(0)).table(["mse"], rows=["n", "target"], ranks=True)
parts.append(rel.to_latex(table, labels={"a": rel.TeX("$a$"), "b": rel.TeX("$b$")}, caption="Seven estimators"))
top = r"\documentclass{article}\usepackage[landscape,margin=1cm]{geometry}\usepackage{graphicx}"
Path("paper.tex").write_text("\n".join([top, r"\begin{document}\tabcolsep=4pt", *parts, r"\end{document}"]))
