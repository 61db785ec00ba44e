"""The posterior of one target."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.record import Record
from jaxrel._inference.estimate import Checked
from jaxrel._numerics.roots import implicit, solve_increasing, with_slope
from jaxrel.targets._scale import Scale

_LEVELS = np.concatenate([[1e-4, 1e-3, 1e-2], np.linspace(0.05, 0.95, 10), [0.99, 0.999, 0.9999]])


class Marginal(Record):
    """A distribution on a link scale. It holds only numbers, so its programs serve every model and target."""

    def cdf(self, link: Array) -> Checked:
        raise NotImplementedError

    def log_pdf(self, link: Array) -> Array:
        raise NotImplementedError

    def quantile(self, p: Array) -> Checked:
        raise NotImplementedError

    def shortest(self, level: Array, scale: Scale) -> Checked:
        """The ends of the interval of probability ``level`` that is shortest on the target's own scale."""
        raise NotImplementedError

    def absolute_deviation(self, link: Array, scale: Scale) -> Array:
        """E|g - d| for the d with this link."""
        raise NotImplementedError

    def log_density(self, link: Array, scale: Scale) -> Array:
        """On the target's own scale."""
        return self.log_pdf(link) - scale.log_slope(link)

    def mode(self, scale: Scale) -> Checked:
        """Refined from the best of a few quantiles. Its link is infinite if the density rises to an end."""
        inputs = self, scale
        detached = lax.stop_gradient(inputs)
        links = jax.vmap(detached[0].quantile)(jnp.array(_LEVELS.tolist())).value
        best = jnp.nanargmax(jax.vmap(lambda link: detached[0].log_density(link, scale))(links))
        low, high = links[jnp.maximum(best - 1, 0)], links[jnp.minimum(best + 1, _LEVELS.size - 1)]
        root = solve_increasing(lambda link: (_descent(link, detached), None), (low + high) / 2, high - low, low, high)
        at_end = (jnp.minimum(root - links[0], links[-1] - root) < 1e-4 * (high - low)) | ~jnp.isfinite(root)
        link = jnp.where(
            at_end, jnp.where(best < _LEVELS.size / 2, -jnp.inf, jnp.inf), implicit(_descent, root, inputs)
        )
        return Checked(link, detached[0].cdf(lax.stop_gradient(link)).code)


def _descent(link: Array, inputs: tuple[Marginal, Scale]) -> Array:
    return -with_slope(lambda at: inputs[0].log_density(at, inputs[1]))(link)[1]
