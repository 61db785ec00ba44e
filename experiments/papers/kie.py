"""Rastogi and Oguntunde (2018): Tables 1 to 16, exactly and by Metropolis."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxrel as rel
from experiments.papers.report import PUBLISHED, row, simulated
from jaxrel import datasets, families, losses, methods, targets

REPLICATES = 10_000
TABLES = pd.read_csv(PUBLISHED / "kie.csv")
SIZES = (20, 40, 60, 80, 100)
LOSSES = {"mean": losses.SquaredError()}
LOSSES |= {f"linex {h:g}": losses.Linex(h) for h in (-0.1, 0.5, 1)} | {
    f"entropy {w:g}": losses.Entropy(w) for w in (-0.5, 0.5, 1)
}
STUDIES = [(range(1, 6), (0.2, 0.4, 0.5), [(1, 5), (2, 5), (4, 8)]), (range(6, 9), (1.5, 1.5, 1.5), [(6, 4)] * 3)]
# Each family's printed parameters, then minus the log-likelihood, AIC, AICc and BIC.
FITS = {
    9: {
        families.kie: ((2.34427, 9.06008, 2.64365), (151.241, 308.482, 308.732, 316.298)),
        families.kumaraswamy_inverse_rayleigh: ((1.35384, 1.13974, 1.62724), (174.8405, 194.7447, 194.9352, 199.124)),
        families.inverse_exponential: ((2.13994,), (199.3955, 400.791, 400.832, 403.396)),
    },
    13: {
        families.kie: ((2.69486, 163.19999, 3.02456), (22.06055, 50.1211, 50.3711, 57.9366)),
        families.kumaraswamy_inverse_rayleigh: ((1.53364, 5.79740, 1.71581), (33.6669, 73.3338, 73.5838, 81.1493)),
        families.inverse_exponential: ((1.4084,), (89.439, 180.878, 180.919, 183.483)),
    },
}


def target(name):
    return {"R": targets.reliability, "h": targets.hazard}[name[0]](float(name[2:-1])) if "(" in name else name


def rows(quick, out):
    # Each row's note gives its statuses.
    with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
        for published, study in simulations(REPLICATES // 50 if quick else REPLICATES):
            yield from simulation(published, study)
        for table, data in ((9, datasets.carbon_fibres()), (13, datasets.glass_fibres())):
            yield from model_choice(table, data)
            yield from estimates(TABLES[TABLES.table.between(table + 1, table + 3)], data)


def simulations(replicates):
    """Each study, after the printed rows that it gives. Metropolis gets a twentieth of the replicates."""
    rules, sampler = list(LOSSES.values()), methods.Metropolis(2500, chains=2, jumps=False)
    for tables, truth, hyper in STUDIES:
        published = TABLES[TABLES.table.isin(tables)]
        prior = {name: dist.Gamma(*pair) for name, pair in zip(families.kie.free, hyper, strict=True)}
        exact = {"MLE": rel.MaximumLikelihood(), "exact": rel.Bayes(prior, rules)}
        sampled = {"Metropolis": rel.Bayes(prior, rules, sampler)}
        for estimators, count in ((exact, replicates), (sampled, replicates // 20)):
            study = rel.Study(
                family=families.kie,
                truth=dict(zip(families.kie.free, truth, strict=True)),
                plans=[rel.plans.Complete(n) for n in SIZES],
                estimators=estimators,
                targets=[target(name) for name in published.target.unique()],
                replicates=count,
            )
            yield published, study


def studies(replicates):
    return (study for _, study in simulations(replicates))


def simulation(published, study):
    columns = {repr(loss): name for name, loss in LOSSES.items()} | {"none": "mle"}
    ours = study.run(jax.random.key(2018)).to_frame().groupby(["n", "target"])
    for _, line in published.iterrows():
        for _, result in ours.get_group((line.n, line.target)).iterrows():
            column = columns[result.loss]
            entry = f"n={line.n} {line.target} {column}:"
            yield simulated(line.table, entry, line[column], result, line.measure, REPLICATES, result.estimator)


def model_choice(table, data):
    for family, (params, criteria) in FITS[table].items():
        fit = rel.mle(family, data)
        printed = {"lam": params[0]} if len(params) == 1 else {"s": params[0] * params[2], "b": params[1]}
        for name, value in printed.items():
            yield row(table, f"{family.name} {name}", value, fit.params[name], method="MLE")
        ours = {"-log L": -fit.log_likelihood, "AIC": fit.aic, "AICc": fit.aicc, "BIC": fit.bic}
        for (name, value), theirs in zip(ours.items(), criteria, strict=True):
            yield row(table, f"{family.name} {name}", theirs, value, method="MLE")


def estimates(published, data):
    fit, flat = rel.mle(families.kie, data), rel.priors.Power(1)
    for _, line in published.iterrows():
        value = fit.estimate(target(line.target))
        yield row(
            line.table,
            f"{line.target} mle",
            line.mle,
            value,
            method="MLE",
            note="NOT_IDENTIFIED" * bool(np.isnan(value)),
        )
    for name, method in (("exact", methods.Quadrature()), ("Metropolis", methods.Metropolis(jumps=False))):
        identified = rel.posterior(families.kie, data, {"s": flat, "b": flat}, method, jax.random.key(0))
        whole = rel.posterior(families.kie, data, dict.fromkeys(families.kie.free, flat))
        for _, line in published.iterrows():
            for column, loss in LOSSES.items():
                if np.isnan(line[column]):
                    continue
                if line.target in ("a", "lam"):
                    value, status, error = np.nan, whole.status, np.nan
                else:
                    value, status, error, _ = identified.assess(target(line.target), loss)
                note = status.name if status else ""
                yield row(line.table, f"{line.target} {column}", line[column], value, error, method=name, note=note)
