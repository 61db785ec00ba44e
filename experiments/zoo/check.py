"""One family's MLEs and default posteriors, scored against the reference."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxrel as rel
from experiments.zoo.families import ZOO, family
from experiments.zoo.reference import (
    FAILURES,
    PRIORS,
    UNITS,
    closer_look,
    highest_at_the_cliff,
    reference,
    samples,
    table,
)
from jaxrel import Status
from jaxrel._core.status import usable
from jaxrel._inference.bayes import summaries

PLAN = rel.plans.TypeII(UNITS, FAILURES)
ROUNDING = 1e-11
"""Of the two sums, relative to a mean."""


class Score(NamedTuple):
    statuses: collections.Counter
    accounted: np.ndarray
    """For each sample: an answer, or a reason that the reference confirms."""
    covered: np.ndarray
    """For each answer: whether it is within its stated error, and the grid's own, of the reference."""
    distance: np.ndarray
    """For each answer that the grid resolves to 1e-6: the largest relative difference."""


def posteriors(model, times, priors):
    """Means, errors and statuses, with more nodes for the samples that need them, as a plain call or a study has."""
    size = len(model.free)
    means, errors, codes = np.empty((3, len(times), size))
    rows, width = np.arange(len(times)), 8 if size == 2 else 1
    proper = dict.fromkeys(model.free, dist.Gamma(2.0, 1.0))
    method = jax.eval_shape(lambda: rel.posterior(model, PLAN.observe(times[0]), proper)).method
    while method and rows.size:

        def one(times, prior, nodes=method.nodes):
            entries = dict.fromkeys(model.free, dist.Gamma(*prior))
            post = rel.posterior(model, PLAN.observe(times), entries, rel.methods.Quadrature(nodes))
            return jnp.array(
                [post.summarise(summaries.estimate, name, rel.losses.SquaredError()) for name in model.free]
            ).T

        run = jax.jit(jax.vmap(one))
        for start in range(0, rows.size, width):
            some = np.resize(rows[start : start + width], width)
            means[some], codes[some], errors[some] = np.moveaxis(run(times[some], priors[some]), 1, 0)
        rows, method = np.flatnonzero((codes == Status.INACCURATE).any(axis=1)), method.refined()
    return means, errors, codes.astype(int)


def is_off(means, errors, exact):
    return (np.abs(means - exact.means) > errors + exact.errors + ROUNDING * exact.means).any(axis=1)


def score_posteriors(means, errors, codes, exact):
    answered = np.isfinite(means).all(axis=1)
    status = np.where(answered, codes.max(axis=1), np.where(np.isnan(means), codes, 0).max(axis=1))
    gap = np.abs(means - exact.means)
    return Score(
        collections.Counter(Status(code).name for code in status),
        answered | ((status == Status.ROUNDING) & (exact.rounded > 1e-7)),
        (~is_off(means, errors, exact) & np.isfinite(errors + exact.errors).all(axis=1))[answered],
        (gap / exact.means).max(axis=1)[answered & (exact.errors < 1e-6 * exact.means).all(axis=1)],
    )


def score_fits(case, model, data, exact):
    """An MLE must be at least as high as every node. Without one, the grid must be as high where the status says."""

    def one(times):
        fit = rel.mle(model, PLAN.observe(times))
        return jnp.log(jnp.stack([fit.estimate(name) for name in model.free])), fit.status

    u, codes = map(np.asarray, jax.jit(jax.vmap(one))(data.scale[data.ranks]))
    heights = np.sum(np.asarray(table(case, data.scale, u)) * data.counts, axis=1)
    if case.cliff is not None:
        top = np.array([highest_at_the_cliff(case, times) for times in data.scale[data.ranks]])
        exact = exact._replace(highest=np.maximum(exact.highest, top), highest_far=np.maximum(exact.highest_far, top))
    right = heights > exact.highest - 1e-8
    far, rounded = (top > exact.highest - 0.02 for top in (exact.highest_far, exact.highest_rounded))
    reason = np.isin(codes, [Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN]) & far
    reason |= (codes == Status.ROUNDING) & rounded
    statuses, found = collections.Counter(Status(code).name for code in codes), usable(codes)
    return Score(statuses, found | reason, right[found], np.zeros(0))


def check(name, count):
    """A `Score` for the MLE and for each kind of prior."""
    case, model = ZOO[name], family(name)
    data = samples(case, count)
    exact = {kind: reference(case, data, prior) for kind, prior in PRIORS.items()}
    found = posteriors(model, np.tile(data.scale[data.ranks], (2, 1)), np.repeat(list(PRIORS.values()), count, axis=0))
    halves = zip(PRIORS, *(np.split(column, 2) for column in found), strict=True)
    scores = {}
    for kind, means, errors, codes in halves:
        if case.cliff is not None:
            # The common grid is too coarse for a cliff, so a disputed answer gets a grid of its own.
            for i in np.flatnonzero(is_off(means, errors, exact[kind])):
                exact[kind].means[i], exact[kind].errors[i] = closer_look(case, data.scale[data.ranks[i]], PRIORS[kind])
        scores[kind] = score_posteriors(means, errors, codes, exact[kind])
    return {"MLE": score_fits(case, model, data, exact["vague"]), **scores}
