"""Kim (2006): Tables 1 to 4 and the figure of the posterior."""

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxrel as rel
from experiments.papers.report import row
from jaxrel import losses, targets

REPLICATES = 10_000
TIMES = [0.2636, 0.2999, 0.3050, 0.3295, 0.3341, 0.5354, 0.5466]
REMOVALS = (0, 3, 0, 3, 0, 0, 5)
PLAN = rel.plans.ProgressiveTypeII(REMOVALS, unobserved=1, n=19)


def studies(replicates):
    """The paper has one sample. This repeats its test."""
    rules = [losses.SquaredError(), losses.Linex(1.0), losses.Linex(-1.0)]
    estimators = {"MLE": rel.MaximumLikelihood(), "exact": rel.Bayes({"k": dist.Gamma(9.0, 3.0)}, rules)}
    wanted = ["k", targets.reliability(0.5), targets.hazard(0.5)]
    yield rel.Study(rel.families.burr12.fix(c=2.0), {"k": 3.0}, [PLAN], estimators, wanted, replicates)


def rows(quick, out):
    data = PLAN.observe(TIMES)
    for i, (time, removed) in enumerate(zip(TIMES, REMOVALS, strict=True)):
        yield row(1, f"failure {i + 2}, {removed} removed", time, data.exact.time[i], method="input")

    family = rel.families.burr12.fix(c=2.0)
    fit, post = rel.mle(family, data), rel.posterior(family, data, {"k": dist.Gamma(9.0, 3.0)})
    tails, hpd, bounds = post.interval("k", 0.9), post.interval("k", 0.9, "hpd"), rel.burr12_bounds(data, 2.0)
    for entry, published, ours in [
        ("MLE", 2.7875, fit.params["k"]),
        ("MLE lower bound", 2.787469, bounds[0]),
        ("MLE upper bound", 2.787582, bounds[1]),
        ("mean", 2.8962, post.estimate("k")),
        ("median", 2.8395, post.median("k")),
        ("mode", 2.7258, post.mode("k")),
        ("two-sided low", 1.8453, tails[0]),
        ("two-sided high", 4.1402, tails[1]),
        ("two-sided width", 2.2949, tails[1] - tails[0]),
        ("HPD low", 1.7590, hpd[0]),
        ("HPD high", 4.0123, hpd[1]),
        ("HPD width", 2.2533, hpd[1] - hpd[0]),
    ]:
        yield row(2, entry, published, ours)

    for shape, published in {1.0: 2.674289, 0.01: 2.89361, -1.0: 3.175091}.items():
        yield row(3, f"k linex {shape}", published, *post.assess("k", losses.Linex(shape))[:3:2])

    for target, (mle, mean, linex) in [
        ("k", (2.787499, 2.896455, 2.89360)),
        (targets.reliability(0.5), (0.536863, 0.530319, 0.56498)),
        (targets.hazard(0.5), (2.230, 2.306924, 2.31534)),
    ]:
        yield row(4, f"{target} MLE", mle, fit.estimate(target))
        yield row(4, f"{target} mean", mean, *post.assess(target)[:3:2])
        yield row(4, f"{target} linex 0.01", linex, *post.assess(target, losses.Linex(0.01))[:3:2])

    figure, k = Figure(figsize=(9, 3.5), layout="constrained"), np.linspace(0.5, 6, 200)
    density, distribution = figure.subplots(1, 2)
    rel.plots.prior_and_posterior(post, "k", ax=density)
    distribution.plot(k, post.cdf("k", k))
    distribution.set(xlabel="k", ylabel="posterior distribution function")
    figure.savefig(out / "burr12_posterior.png", dpi=110)
