"""Random-walk Metropolis as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel


class RandomWalkState(NamedTuple):
    i: Array
    z: Array
    potential_energy: Array
    extra: Any
    accept_prob: Array
    log_step: Array
    warmup: Array
    rng_key: Array


class RandomWalk(MCMCKernel):
    """Normal proposals for a vector, with a step that warm-up tunes towards the optimal acceptance rate.

    It runs in ``numpyro.infer.MCMC`` like any kernel built on a potential function.

    Parameters
    ----------
    potential_fn : minus the log density of a vector, best scaled to unit variance.
    has_aux : whether ``potential_fn`` also returns something to keep, as ``extra``, with each draw.
    """

    sample_field = "z"

    def __init__(self, potential_fn: Callable[[Array], Any], has_aux: bool = False) -> None:
        self._potential = potential_fn if has_aux else lambda z: (potential_fn(z), ())

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:
        z = jnp.asarray(init_params, dtype=float)
        energy, extra = self._potential(z)
        log_step = jnp.log(2.4 / jnp.sqrt(float(z.size)))
        return RandomWalkState(jnp.array(0), z, energy, extra, jnp.zeros(()), log_step, jnp.array(num_warmup), rng_key)

    def sample(self, state: RandomWalkState, model_args: Any, model_kwargs: Any) -> RandomWalkState:
        key, used = jax.random.split(state.rng_key)
        return self.step(state._replace(rng_key=key), self.noise(used, state.z.size))

    @staticmethod
    def noise(key: Array, size: int, steps: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """The random numbers that `step` uses. Drawing many at once is much faster than one at a time."""
        first, second = jax.random.split(key)
        # Any symmetric proposal is valid, and single precision halves the cost of drawing it.
        moves = jax.random.normal(first, (*steps, size), jnp.float32)
        return moves.astype(float), jax.random.uniform(second, steps)

    def step(self, state: RandomWalkState, noise: tuple[Array, Array]) -> RandomWalkState:
        z = state.z + jnp.exp(state.log_step) * noise[0]
        energy, extra = self._potential(z)
        chance = jnp.where(jnp.isfinite(energy), jnp.exp(jnp.fmin(state.potential_energy - energy, 0.0)), 0.0)
        old = state.z, state.potential_energy, state.extra
        z, energy, extra = jax.tree.map(lambda a, b: jnp.where(noise[1] < chance, a, b), (z, energy, extra), old)
        # Robbins-Monro, towards 0.44 in one dimension and 0.234 in many (Gelman, Roberts and Gilks 1996).
        gain = jnp.where(state.i < state.warmup, jax.lax.rsqrt(state.i + 10.0), 0.0)
        log_step = state.log_step + gain * (chance - 0.234 - 0.206 / state.z.size)
        return RandomWalkState(state.i + 1, z, energy, extra, chance, log_step, state.warmup, state.rng_key)
