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
from jaxrel._studies import chunks
from jaxrel._studies.program import Estimation
from jaxrel._studies.routes.attempts import Route

TOLERANCE = 2e-5
"""Two results that are each within the quadrature's tolerance."""
LIMITS = 1e-3
"""The same for a limit, as a share of its interval's width."""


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


def study(name, replicates):
    """Under the steep entropy loss many means do not exist. All three priors share their programs."""
    model, estimators = family(name), {"MLE": rel.MaximumLikelihood()}
    settings = {kind: (hyperparameters, 0.5) for kind, hyperparameters in PRIORS.items()}
    for kind, (hyperparameters, w) in (settings | {"steep loss": (PRIORS["informative"], 6.0)}).items():
        losses = [rel.losses.SquaredError(), rel.losses.Entropy(w)]
        if len(model.free) <= 3:
            estimators[kind] = rel.Bayes(prior(name, *hyperparameters), losses, rel.methods.Quadrature())
    truth = dict(zip(model.free, ZOO[name].truth, strict=True))
    return rel.Study(model, truth, [PLAN], estimators, ["a", rel.targets.reliability(0.5)], replicates, level=0.95)


def compare(ours, plain):
    """Of two frames of `StudyResult.estimates`."""
    gaps = np.abs(ours.estimate / plain.estimate - 1).fillna(0.0)
    limits = (np.maximum(abs(ours.low - plain.low), abs(ours.high - plain.high)) / (plain.high - plain.low)).fillna(0.0)
    rescued = (plain.status == "INACCURATE") & (ours.status == "OK")
    same = (
        (ours.status == plain.status) & (gaps < TOLERANCE) & (limits < LIMITS) & ~(ours.low.isna() & plain.low.notna())
    )
    pairs = zip(ours.status[~same], plain.status[~same], strict=True)
    others = {f"{one} for {other}" for one, other in pairs}
    statuses = ours.status.value_counts().to_dict() | dict.fromkeys(others, "differs")
    return Agreement(np.asarray(same | rescued), int(rescued.sum()), gaps.max(), limits.max(), statuses)


def agreement(name, replicates):
    """An `Agreement` for each estimator."""
    sweep, key = study(name, replicates), jax.random.key(36)
    with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
        ours = sweep.run(key, keep=True, progress=False).estimates()
        with mock.patch.object(chunks, "route_for", Route), mock.patch.object(Estimation, "first_pass", lambda _: None):
            plain = sweep.run(key, keep=True, progress=False).estimates()
    return {kind: compare(own, plain.loc[own.index]) for kind, own in ours.groupby("estimator", sort=False)}
