"""The distribution of a target, from draws of it.

Values come from the order statistics. Those do not move when the draws are reweighted, so
derivatives come from a kernel-smoothed distribution instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrel._core.arrays import Pair
from jaxrel._inference.bayes.marginal import Marginal
from jaxrel._inference.bayes.mcmc.diagnostics import standard_error
from jaxrel._inference.estimate import Checked, unresolved
from jaxrel._numerics.roots import implicit
from jaxrel._numerics.special import finite_or, log_sum_exp
from jaxrel.targets._scale import Scale

_OK: Any = np.int32(0)


class SampleMarginal(Marginal):
    links: Array
    weights: Array

    @property
    def size(self) -> Any:
        return self.links.size

    def deviation(self) -> Array:
        """The mean deviation of the finite links."""
        finite = jnp.where(jnp.isfinite(self.links), self.links, jnp.nan)
        return jnp.nanmean(jnp.abs(finite - jnp.nanmean(finite)))

    def share_below(self, link: Array) -> Pair:
        """The empirical cdf, and its error."""
        below = (self.links <= link).astype(float)
        return jnp.mean(below), standard_error(below)

    def order_statistic(self, p: Array) -> Array:
        return jnp.quantile(self.links, p, method="nearest")

    def narrowest(self, level: Array, scale: Scale) -> Array:
        """By the method of Chen and Shao (1999)."""
        links, start = jnp.sort(self.links.reshape(-1)), np.arange(self.links.size)
        values = scale.from_link(links)
        end = start + jnp.floor(level * links.size).astype(int)
        best = jnp.argmin(jnp.where(end < links.size, values[jnp.minimum(end, links.size - 1)] - values, jnp.inf))
        return jnp.stack([links[best], links[end[best]]])

    def _standardised(self, link: Array, power: float = 0.2) -> Pair:
        """Distances in bandwidths, by Silverman's rule with the mean deviation, and the bandwidth."""
        width = lax.stop_gradient(1.1 * self.deviation() * self.size**-power)
        return jnp.clip((link - self.links) / width, -1e4, 1e4), width

    def smooth_cdf(self, link: Array) -> Array:
        return jnp.sum(self.weights * ndtr(self._standardised(link)[0]))

    def cdf(self, link: Array) -> Checked:
        (below, error), smooth = self.share_below(link), finite_or(self.smooth_cdf(link), 0.0)
        return Checked(below + (smooth - lax.stop_gradient(smooth)), _OK, error)

    def log_pdf(self, link: Array, power: float = 0.2) -> Array:
        z, width = self._standardised(link, power)
        return log_sum_exp(-(z**2) / 2, self.weights) - jnp.log(width * np.sqrt(2 * np.pi))

    def log_density(self, link: Array, scale: Scale) -> Array:
        """On the target's own scale, with the wider kernel that a slope needs."""
        return self.log_pdf(link, 1 / 7) - scale.log_slope(link)

    def quantile(self, p: Array) -> Checked:
        link = implicit(_excess, lax.stop_gradient(self).order_statistic(lax.stop_gradient(p)), (self, p))
        error = lax.stop_gradient(self.cdf(link).error / jnp.exp(self.log_pdf(link)))
        return Checked(link, unresolved(p, self.size), error)

    def shortest(self, level: Array, scale: Scale) -> Checked:
        ends = lax.stop_gradient(self).narrowest(lax.stop_gradient(level), scale)
        return Checked(implicit(_balance, ends, (self, level, scale)), unresolved((1 - level) / 2, self.size))

    def absolute_deviation(self, link: Array, scale: Scale) -> Array:
        values = scale.from_link(self.links)
        return jnp.sum(self.weights * jnp.where(self.weights > 1e-12, jnp.abs(values - scale.from_link(link)), 0.0))


def _excess(link: Array, inputs: tuple[SampleMarginal, Array]) -> Array:
    return inputs[0].smooth_cdf(link) - inputs[1]


def _balance(ends: Array, inputs: tuple[SampleMarginal, Array, Scale]) -> Array:
    """An HPD interval holds the level, and has equal density at its ends."""
    marginal, level, scale = inputs
    mass, height = (
        jnp.diff(jax.vmap(f)(ends))[0] for f in (marginal.smooth_cdf, lambda link: marginal.log_density(link, scale))
    )
    return jnp.stack([mass - level, height])
