"""The distribution of a target, from weighted points."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair
from jaxrel._inference.bayes.mcmc.marginal import SampleMarginal
from jaxrel._numerics.special import finite_or
from jaxrel.targets._scale import Scale


def stated_error(contributions: Array) -> Array:
    """Four standard errors of a sum over independent copies of the point set, from each copy's share of it."""
    return lax.stop_gradient(4 * jnp.std(contributions, ddof=1) * np.sqrt(contributions.size))


class WeightedMarginal(SampleMarginal):
    """The first axis runs over the copies."""

    @property
    def size(self) -> Array:
        return lax.stop_gradient(1 / jnp.sum(self.weights**2))

    def deviation(self) -> Array:
        links, weights = finite_or(self.links, 0.0), jnp.where(jnp.isfinite(self.links), self.weights, 0.0)
        weights /= jnp.sum(weights)
        return jnp.sum(weights * jnp.abs(links - jnp.sum(weights * links)))

    def share_below(self, link: Array) -> Pair:
        weights = lax.stop_gradient(self.weights)
        below = jnp.sum(jnp.where(self.links <= link, weights, 0.0), axis=1)
        return jnp.sum(below), stated_error(below - jnp.sum(below) * jnp.sum(weights, axis=1))

    def order_statistic(self, p: Array) -> Array:
        links, weights = lax.sort((self.links.ravel(), self.weights.ravel()), num_keys=1)
        ranks = jnp.cumsum(weights) - weights / 2
        return finite_or(jnp.interp(p, ranks, links), links[jnp.minimum(jnp.searchsorted(ranks, p), links.size - 1)])

    def narrowest(self, level: Array, scale: Scale) -> Array:
        ends = self.order_statistic((1 - level) * np.linspace(0.0, 1.0, 201)[:, None] + level * np.array([0.0, 1.0]))
        return ends[jnp.nanargmin(jnp.diff(scale.from_link(ends))[:, 0])]
