"""A family's study, in which tables and queues serve the replicates, against the plain methods on the same tests."""

import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxrel as rel
from experiments.zoo.check import PLAN
from experiments.zoo.families import ZOO, family
from experiments.zoo.reference import PRIORS
from jaxrel._inference.table import laying
from jaxrel._studies import chunks
from jaxrel._studies.program import Estimation
from jaxrel._studies.routes import kept_tables
from jaxrel._studies.routes.attempts import Route

TOLERANCE = 2e-5
"""Two results that are each within the quadrature's tolerance."""
LIMITS = 1e-3
"""The same for a limit, as a share of its interval's width."""
FEW = 8
"""With three parameters, or only a pdf, the plain quadrature takes many seconds for one replicate's credible limits.
So it gives the limits of only this many, and those of all replicates are compared with a much finer table's."""
FINER = {2: laying.Effort(32.0, 300.0, 100_000), 3: laying.Effort(25.0, 100.0, 500_000)}


class Agreement(NamedTuple):
    same: np.ndarray
    """For each estimate: the same status and value, or an answer where the plain quadrature missed its tolerance."""
    rescued: int
    """How many were of that last kind."""
    largest: float
    """Relative difference in an estimate."""
    largest_limit: float
    statuses: dict


def prior(name, shape, rate):
    ranges = dict(ZOO[name].ranges)
    return {key: dist.Uniform(*ranges[key]) if key in ranges else dist.Gamma(shape, rate) for key in family(name).free}


def studies(name, replicates):
    """Under the steep entropy loss many means do not exist. All three priors share their programs."""
    model, case = family(name), ZOO[name]
    truth, targets = dict(zip(model.free, case.truth, strict=True)), ["a", rel.targets.reliability(0.5)]

    def study(estimators, replicates, level):
        return rel.Study(model, truth, [PLAN], estimators, targets, replicates, level=level)

    def bayes(kind, w):
        losses = [rel.losses.SquaredError(), rel.losses.Entropy(w)]
        return rel.Bayes(prior(name, *PRIORS[kind]), losses, rel.methods.Quadrature())

    classical = {"MLE": rel.MaximumLikelihood()}
    if len(truth) > 3:
        # No table serves their posteriors, so a study of those is the plain method itself.
        return [study(classical, replicates, 0.95)]
    bayesian = {kind: bayes(kind, 0.5) for kind in PRIORS} | {"steep loss": bayes("informative", 6.0)}
    if len(truth) == 2 and case.role == "cdf":
        return [study(classical | bayesian, replicates, 0.95)]
    with_limits = study({"with limits": bayesian["informative"]}, min(replicates, FEW), 0.95)
    means = rel.Bayes(prior(name, *PRIORS["informative"]), method=rel.methods.Quadrature())
    finer = study({"finer table": means}, replicates, 0.95)
    return [study(classical, replicates, 0.95), study(bayesian, replicates, None), with_limits, finer]


def estimates(study):
    with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
        found = study.run(jax.random.key(36), keep=True, progress=False).estimates()
    return found if "low" in found else found.assign(low=np.nan, high=np.nan)


def plain_estimates(study):
    with mock.patch.object(chunks, "route_for", Route), mock.patch.object(Estimation, "first_pass", lambda _: None):
        return estimates(study)


def finer_estimates(study):
    with (
        mock.patch.dict(laying.USUAL, FINER),
        mock.patch.dict(laying.FIRST_REFINEMENT, {2: 7.3, 3: 3.1}),
        mock.patch.object(kept_tables, "recall", lambda name, pilot, lay: lay()),
    ):
        return estimates(study)


def compare(ours, plain):
    """Of two frames of `StudyResult.estimates`."""
    gaps = np.abs(ours.estimate / plain.estimate - 1).fillna(0.0)
    limits = (np.maximum(abs(ours.low - plain.low), abs(ours.high - plain.high)) / (plain.high - plain.low)).fillna(0.0)
    rescued = (plain.status == "INACCURATE") & ours.status.isin(["OK", "SECOND_MODE"])
    same = (
        (ours.status == plain.status) & (gaps < TOLERANCE) & (limits < LIMITS) & ~(ours.low.isna() & plain.low.notna())
    )
    pairs = zip(ours.status[~same], plain.status[~same], strict=True)
    others = {f"{one} for {other}" for one, other in pairs}
    statuses = ours.status.value_counts().to_dict() | dict.fromkeys(others, "differs")
    return Agreement(np.asarray(same | rescued), int(rescued.sum()), gaps.max(), limits.max(), statuses)


def agreement(name, replicates):
    """An `Agreement` for each estimator."""
    found = {}
    for study in studies(name, replicates):
        ours = estimates(study)
        plain = (finer_estimates if set(ours.estimator) == {"finer table"} else plain_estimates)(study)
        found |= {kind: compare(own, plain.loc[own.index]) for kind, own in ours.groupby("estimator", sort=False)}
    return found
