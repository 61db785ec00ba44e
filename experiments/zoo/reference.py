"""Posterior means by brute force, with no jaxrel.

Times are recorded on a scale of 40 values, so one table of log densities gives every sample's likelihood.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

UNITS, FAILURES, VALUES = 25, 20, 40
PRIORS = {"informative": (2.0, 1.0), "vague": (0.001, 0.001)}
BLOCK = 1 << 14
ONE_SAMPLE = np.concatenate([np.ones(FAILURES), np.zeros(FAILURES - 1), [UNITS - FAILURES]])
"""The counts for a `table` of one sample's own failure times."""


class Samples(NamedTuple):
    scale: np.ndarray
    """The times that can be recorded."""
    ranks: np.ndarray
    """Each sample's ordered failures, as places on the scale. The rest are censored at the last."""

    @property
    def counts(self):
        """How often each time enters the density, and then the reliability."""
        marks = np.eye(VALUES)[self.ranks]
        return np.hstack([marks.sum(axis=1), (UNITS - FAILURES) * marks[:, -1]])


class Reference(NamedTuple):
    means: np.ndarray
    errors: np.ndarray
    """How far the means move on a grid of twice the step."""
    rounded: np.ndarray
    """The largest share of the mass, or of a mean, that lies where the plain cdf is wrong by more than 1e-11."""
    highest: np.ndarray
    highest_far: np.ndarray
    """The highest log-likelihood, and the highest where some parameter is beyond exp(6) or exp(-6)."""
    highest_rounded: np.ndarray
    """The highest where the plain cdf is that wrong."""


def samples(case, count):
    x, shares = (
        np.linspace(-15, np.log(case.upper) - 1e-6 if case.upper else 15, 30_001),
        (np.arange(VALUES) + 0.5) / VALUES,
    )
    log_h = np.nan_to_num(jax.jit(case.log_h)(x, *np.log(case.truth)), nan=np.inf)
    scale = np.exp(np.interp(np.log(-np.log1p(-shares)), np.maximum.accumulate(log_h), x))
    return Samples(scale, np.sort(np.random.default_rng(0).integers(VALUES, size=(count, UNITS)))[:, :FAILURES])


def table(case, scale, u):
    """log f and log R at each time of the scale, for the logarithms ``u`` of the parameters along its last axis."""
    x = jnp.log(scale)
    log_h, slope = jax.jvp(lambda x: case.log_h(x, *u.T[..., None]), (x,), (jnp.ones_like(x),))
    values = jnp.concatenate([log_h + jnp.log(slope) - x - jnp.exp(log_h), -jnp.exp(log_h)], axis=-1)
    return jnp.where(jnp.abs(values) < 1e100, values, -1e100)


def axis(size, vague, coarser):
    """Even steps in a logarithm, which grow without limit towards 0, and the logarithms of the steps."""
    step = (0.02 if size == 2 else 0.1) if vague else (0.015 if size == 2 else 0.05)
    bend, top = (-9.0, 10.8) if vague else (-6.0, 3.9)
    s = np.arange(bend - (10.6 if vague else 2.5), top, coarser * step) + 0.00314
    return s - np.exp(bend - s), np.log1p(np.exp(bend - s))


def reference(case, data, prior, coarser=1):
    size, (shape, rate), counts = len(case.truth), prior, data.counts
    nodes, log_steps = axis(size, shape < 1, coarser)
    ends = np.log(data.scale[[0, -1]])

    def at(index):
        """The parameters' logarithms along a last axis, and the logarithm of each node's prior mass."""
        u, steps = jnp.asarray(nodes)[index], jnp.asarray(log_steps)[index]
        if case.has_ridge and shape < 1:
            u = u.at[:, 0].set(u[:, 1] + jnp.linspace(-10.0, 14.0, nodes.size)[index[:, 0]])
            steps = steps[:, 1:]
        return u, jnp.sum(shape * u - rate * jnp.exp(u), axis=1) + steps.sum(axis=1)

    @jax.jit
    def spans(flat):
        """Where so little probability lies on the scale, twenty failures on it leave no mass."""
        u = at(jnp.stack(jnp.unravel_index(flat, [nodes.size] * size), axis=1))[0].T
        return -jnp.diff(jnp.exp(-jnp.exp(case.log_h(ends, *u[..., None]))))[:, 0] > 0.1

    total, wide = nodes.size**size, 32 * BLOCK
    kept = [start + np.flatnonzero(spans(np.arange(start, start + wide))) for start in range(0, total, wide)]
    kept = np.concatenate(kept)
    kept = kept[kept < total]
    shift = counts @ np.asarray(table(case, data.scale, np.log([case.truth])))[0]

    @jax.jit
    def block(flat, present):
        index = jnp.stack(jnp.unravel_index(flat, [nodes.size] * size), axis=1)
        u, log_prior = at(index)
        log_likelihood = table(case, data.scale, u) @ counts.T
        weight = jnp.exp(log_likelihood - shift + log_prior[:, None])
        exact = -jnp.expm1(-jnp.exp(case.log_h(ends, *u.T[..., None])))
        rounded = ~jnp.all(jnp.abs(case.cdf(np.exp(ends), *jnp.exp(u).T[..., None]) - exact) < 1e-11, axis=1)
        moments = jnp.column_stack([jnp.ones(BLOCK), jnp.exp(u)])
        even = jnp.all(index % 2 == 0, axis=1, keepdims=True)
        columns = jnp.column_stack([moments, moments * even, moments * rounded[:, None]])
        regions = True, jnp.any(jnp.abs(u) > 6, axis=1, keepdims=True), rounded[:, None]
        tops = [jnp.where(region, log_likelihood, -jnp.inf).max(axis=0) for region in regions]
        return weight.T @ (columns * present[:, None]), jnp.stack(tops)

    sums, highest = 0.0, -np.inf
    for start in range(0, kept.size, BLOCK):
        part, top = block(np.resize(kept[start : start + BLOCK], BLOCK), np.arange(start, start + BLOCK) < kept.size)
        sums, highest = sums + np.asarray(part), np.maximum(highest, top)
    whole, even, rounded = np.split(sums, 3, axis=1)
    fine, coarse = (part[:, 1:] / part[:, :1] for part in (whole, even))
    return Reference(fine, np.abs(fine - coarse), (rounded / whole).max(axis=1), *highest)


@functools.partial(jax.jit, static_argnums=0)
def _slice(case, times, prior, log_a):
    """Logarithms of the sums of 1, a, b and c at one value of a: over all nodes, and over every other one."""
    s, width = np.arange(-12.0, 12.0, 0.04), jnp.minimum(jnp.exp(-log_a), 1.0)
    log_b = jnp.log(times[case.cliff]) + width * np.sinh(s)[:, None]

    def at(log_c):
        u = jnp.stack(jnp.broadcast_arrays(log_a, log_b, log_c), axis=-1)
        log_likelihood = (table(case, times, u.reshape(-1, 3)) @ ONE_SAMPLE).reshape(s.size, -1)
        return log_likelihood + jnp.sum(prior[0] * u - prior[1] * jnp.exp(u), axis=-1), u

    rough = jnp.arange(-13.0, 10.0, 2.0)
    log_density, u = at(rough[jnp.nanargmax(at(rough)[0], axis=1), None] + np.arange(-3.2, 2.7, 0.2))
    terms = log_density[..., None] + jnp.insert(u, 0, 0.0, axis=-1)
    terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms) + jnp.log(width * np.cosh(s))[:, None, None]
    return jnp.stack([jax.nn.logsumexp(part, axis=(0, 1)) for part in (terms, terms[::2])])


def closer_look(case, times, prior):
    """One sample's means and their errors, on a grid whose steps in b shrink towards the cliff."""
    logs = np.array([_slice(case, times, prior, log_a) for log_a in np.arange(-4.0, 10.0, 0.1)])
    sums = np.exp(logs - logs.max())
    fine, coarse = (total[1:] / total[0] for total in (sums[:, 0].sum(axis=0), sums[::2, 1].sum(axis=0)))
    return fine, np.abs(fine - coarse)


@functools.partial(jax.jit, static_argnums=1)
def _depth_at_the_cliff(v, case, times, log_a=12.0):
    u = jnp.array([[log_a, jnp.log(times[case.cliff]) + jnp.exp(-log_a) * jnp.sinh(v[0]), v[1] - log_a]])
    return -table(case, times, u)[0] @ ONE_SAMPLE


def highest_at_the_cliff(case, times):
    """One sample's highest log-likelihood at a huge shape, which falls between the common grid's nodes."""
    return -min(optimize.minimize(_depth_at_the_cliff, [s, 0.1], (case, times), "Nelder-Mead").fun for s in (-3, 10))
