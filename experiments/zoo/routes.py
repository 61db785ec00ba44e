"""A family's first plain calls, which run on the host, against the same calls compiled."""

import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxrel as rel
from experiments.zoo.families import ZOO, family
from jaxrel._compile.host import first_calls

PLAN = rel.plans.ProgressiveTypeII([12] + [0] * 23)
TOLERANCE = 1e-8


class Agreement(NamedTuple):
    same: np.ndarray
    """For each answer: one status, and values within the tolerance or within their stated errors."""
    largest: float
    """The largest relative difference."""
    statuses: set


def proper_prior(model):
    ranges = model.ranges.items()
    return {name: dist.Gamma(2.0, 1.0) if bounds.is_positive else dist.Uniform(*bounds) for name, bounds in ranges}


def answers(model, data):
    """Each with its status and its stated error."""
    fit, target = rel.mle(model, data), rel.targets.reliability(float(np.median(data.exact.time[:24])))
    method = rel.methods.Quadrature() if len(model.free) <= 3 else rel.methods.Importance()
    mean = rel.posterior(model, data, proper_prior(model), method).assess(target)
    limits = rel.with_status(fit.interval)(target, kind="profile")
    return [(*rel.with_status(fit.estimate)(target), 0.0), (*limits, 0.0), (mean.value, mean.status, mean.error)]


def agreement(name, count):
    model = family(name)
    truth = dict(zip(model.free, ZOO[name].truth, strict=True))
    tests = [PLAN.sample(jax.random.key(seed), model, truth) for seed in range(count)]
    found = []
    for most in (np.inf, 0):
        with (
            mock.patch.multiple(first_calls, MOST_CALLS=most, MOST_WORK=most),
            warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning),
        ):
            found.append([answer for data in tests for answer in answers(model, data)])
    same, gaps = [], [0.0]
    for (ours, status, error), (theirs, other_status, other_error) in zip(*found, strict=True):
        allowed = np.nan_to_num(float(error + other_error))
        same.append(status == other_status and np.allclose(ours, theirs, TOLERANCE, allowed, equal_nan=True))
        with np.errstate(all="ignore"):
            gaps.extend(np.ravel(np.abs(np.divide(ours, theirs) - 1)))
    return Agreement(np.array(same), np.nanmax(gaps), {status.name for _, status, _ in found[0]})
