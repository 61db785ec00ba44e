"""The mode of a target's posterior density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.roots import implicit, solve_increasing, with_slope

_LEVELS = np.concatenate([[1e-4, 1e-3, 1e-2], np.linspace(0.05, 0.95, 10), [0.99, 0.999, 0.9999]])


def _descent(link: Array, marginal: Any) -> Array:
    return -with_slope(marginal._log_density)(link)[1]


def find_mode(marginal: Any) -> Array:
    """The link of the mode, refined from the best of a few quantiles. Infinite if the density rises to an end."""
    frozen = lax.stop_gradient(marginal)
    links = jax.vmap(frozen._quantile)(jnp.array(_LEVELS.tolist()))
    best = jnp.nanargmax(jax.vmap(frozen._log_density)(links))
    low, high = links[jnp.maximum(best - 1, 0)], links[jnp.minimum(best + 1, _LEVELS.size - 1)]
    root = solve_increasing(lambda link: (_descent(link, frozen), None), (low + high) / 2, high - low, low, high)
    at_end = (jnp.minimum(root - links[0], links[-1] - root) < 1e-4 * (high - low)) | ~jnp.isfinite(root)
    return jnp.where(at_end, jnp.where(best < _LEVELS.size / 2, -jnp.inf, jnp.inf), implicit(_descent, root, marginal))
