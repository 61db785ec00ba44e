"""Random-walk Metropolis as a NumPyro kernel."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel

from jaxrel._compile import fast

_GOLDEN = (math.sqrt(5) - 1) / 2


class RandomWalkState(NamedTuple):
    i: Array
    z: Array
    potential_energy: Array
    extra: Any
    accept_prob: Array
    """The chance of acceptance of the latest step of the walk. Jumps leave it as it was."""
    log_step: Array
    jump_success: Array
    warmup: Array
    rng_key: Array


class Noise(NamedTuple):
    normal: Array
    uniform: Array
    stretch: Array
    """Times ``normal``, a draw from Student's t with four degrees of freedom."""


def _is_batch(key: Array) -> bool:
    """With ``chain_method="vectorized"``, NumPyro hands a kernel all its chains at once."""
    return key.ndim > (0 if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else 1)


class RandomWalk(MCMCKernel):
    """Normal proposals for a vector, with a step that warm-up tunes towards the optimal acceptance rate.

    It runs in ``numpyro.infer.MCMC`` like any kernel built on a potential function.

    Parameters
    ----------
    potential_fn : minus the log density of a vector, best scaled to unit variance.
    has_aux : whether ``potential_fn`` also returns something to keep, as ``extra``, with each draw.
    jumps : mix in independent proposals from Student's t about the origin (Tierney 1994). After
        warm-up their share of the moves is their acceptance rate, kept between 0.1 and 0.85.

    Examples
    --------
    >>> import jax
    >>> from numpyro.infer import MCMC
    >>> sampler = MCMC(RandomWalk(lambda x: x @ x / 2), num_warmup=100, num_samples=500, progress_bar=False)
    >>> sampler.run(jax.random.key(0), init_params=jax.numpy.zeros(2))
    >>> sampler.get_samples().shape
    (500, 2)
    """

    sample_field = "z"

    def __init__(self, potential_fn: Callable[[Array], Any], has_aux: bool = False, jumps: bool = False) -> None:
        self._potential = potential_fn if has_aux else lambda z: (potential_fn(z), ())
        self._jumps = jumps

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Array | float, model_args: Any, model_kwargs: Any
    ) -> Any:
        if _is_batch(rng_key):
            return jax.vmap(lambda key, z: self.init(key, num_warmup, z, (), {}))(rng_key, init_params)
        z = jnp.asarray(init_params, dtype=float)
        energy, extra = self._potential(z)
        tuning = jnp.log(2.4 / jnp.sqrt(float(z.size))), jnp.full((), 0.5, float), jnp.array(num_warmup)
        return RandomWalkState(jnp.array(0), z, energy, extra, jnp.zeros(()), *tuning, rng_key)

    def sample(self, state: RandomWalkState, model_args: object, model_kwargs: object) -> RandomWalkState:
        if _is_batch(state.rng_key):
            return jax.vmap(lambda one: self.sample(one, (), {}))(state)
        key, used = jax.random.split(state.rng_key)
        return self.step(state._replace(rng_key=key), self.noise(used, state.z.size))

    @staticmethod
    def noise(key: Array, size: int, steps: tuple[int, ...] = ()) -> Noise:
        """The random numbers that `step` uses, from ``key``, for a vector of this ``size`` and this many ``steps``.

        Drawing many at once is much faster than one at a time.
        """
        first, second, third = jax.random.split(key, 3)
        # Single precision is ample for a proposal, and halves the cost of drawing it.
        normal = jax.random.normal(first, (*steps, size), jnp.float32)
        one, other = 1 - jax.random.uniform(third, (2, *steps), jnp.float32)
        stretch = lax.rsqrt(jnp.log(one * other) / -2)
        return Noise(normal.astype(float), jax.random.uniform(second, steps), stretch.astype(float))

    def step(self, state: RandomWalkState, noise: Noise) -> RandomWalkState:
        """One move from ``state``, with one step's ``noise``."""
        warming = state.i < state.warmup
        z, jump, correction = state.z + jnp.exp(state.log_step) * noise.normal, jnp.array(False), jnp.zeros(())
        if self._jumps:
            # The kind of move follows a fixed, evenly spread schedule, so each keeps the target invariant.
            jump = (state.i % 4181 * _GOLDEN) % 1 < jnp.where(warming, 0.4, jnp.clip(state.jump_success, 0.1, 0.85))
            z = jnp.where(jump, noise.stretch * noise.normal, z)
            log_ratio = fast.log((4 + jnp.sum(z**2)) / (4 + jnp.sum(state.z**2)))
            correction = jnp.where(jump, (4 + z.size) / 2 * log_ratio, 0.0)
        energy, extra = self._potential(z)
        log_chance = jnp.fmin(state.potential_energy - energy + correction, 0.0)
        chance = jnp.where(jnp.isfinite(energy + correction), jnp.exp(log_chance), 0.0)
        old = state.z, state.potential_energy, state.extra
        z, energy, extra = jax.tree.map(lambda a, b: jnp.where(noise.uniform < chance, a, b), (z, energy, extra), old)
        # Robbins-Monro, towards 0.44 in one dimension and 0.234 in many (Gelman, Roberts and Gilks 1996).
        gain = jnp.where(warming, lax.rsqrt(state.i + 10.0), 0.0)
        return state._replace(
            i=state.i + 1,
            z=z,
            potential_energy=energy,
            extra=extra,
            accept_prob=jnp.where(jump, state.accept_prob, chance),
            log_step=state.log_step + jnp.where(jump, 0.0, gain * (chance - 0.234 - 0.206 / z.size)),
            jump_success=state.jump_success + jnp.where(jump, 0.5 * gain * (chance - state.jump_success), 0.0),
        )
