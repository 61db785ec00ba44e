"""The samplers. Their chains start near the modes, in coordinates whitened by the highest one's curvature."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile.internals.jaxprs import with_constants_computed
from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar, internal, static
from jaxrel._core.status import usable, worst
from jaxrel._inference.bayes.mcmc.draws import Chain, Draws
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.peak import find_origins
from jaxrel._inference.bayes.tails import Tails
from jaxrel._numerics.linalg import dot, factor, square_root
from jaxrel._numerics.newton import Maximum
from jaxrel._seam.density import Density
from jaxrel._seam.problem import Problem, one_posterior

if TYPE_CHECKING:
    from jaxrel._inference.bayes.mcmc.random_walk import Noise, RandomWalkState

Potential = Callable[[Array], tuple[Array, Any]]
"""From whitened coordinates to minus the log density, and what to keep of the point."""
Completion = Callable[[Any, Array], Array]
"""From what was kept of many points, and a key, to their draws."""

_BLOCK = 250
"""Steps whose random numbers are made together. That is much faster than singly, and far smaller than all at once."""
_LONGEST_STEP, _SHORTEST_SHARE = 1.0, 0.2
"""HMC's step is at most this many standard deviations. Each path takes a share of that, from the shortest up to all."""


class Sampler(Method):
    draws: int = static(default=1000)
    warmup: int = static(default=500)
    chains: int = static(default=4)
    random = True

    def __post_init__(self) -> None:
        self._set(draws=whole(self.draws, "draws", 20), warmup=whole(self.warmup, "warmup", 0))
        self._set(chains=whole(self.chains, "chains"))

    def passes(self, parameters: int) -> int:
        return 10 * self.chains * (self.warmup + self.draws)

    def _collapses(self, density: Density) -> bool:
        return False

    def _chain(self, target: Potential, complete: Completion, start: Array, key: Array) -> Chain:
        raise NotImplementedError

    def solve(self, problem: Problem, key: Array | None) -> Draws:
        tails = Tails.of(problem)
        chains, code, key = _run_chains(problem, self, tails, key)
        return _diagnosed(problem, chains, tails, code, key)

    @internal
    def run_chains(self, problem: Problem, tails: Tails, key: Array) -> tuple[Chain, Array, Array]:
        """The chains, the status before they are diagnosed, and a key that they have not used.

        The search for the modes is compiled with them. On the host its last digits could differ from one call to the
        next, and a chain would magnify that until the same key gave other draws.
        """
        density = problem.without_gradients().density()
        collapse = self._collapses(density)
        # A chain that was started in each part of a prior would hide that none can move between the parts.
        peaks, code = find_origins(density, collapse, self.chains if len(problem.parts()) == 1 else 1)
        peak = jax.tree.map(lambda leaf: leaf[0], peaks)
        root = square_root(factor(peak.curvature).inverse()) if peak.x.size else jnp.zeros((0, 0))
        code = worst(code, tails.verdict(problem))
        sound = usable(code)

        def target(z: Array) -> tuple[Array, Any]:
            y = peak.x + dot(root, z)
            kept: Any
            if collapse:
                log_density, last = density.collapsed(y)
                kept = y, last
            else:
                log_density, kept = density.mirrored(y)
            # A problem that has already failed samples a normal instead, so that it cannot stall a batch.
            return jnp.where(sound, peak.value - log_density, jnp.sum(z**2) / 2), kept

        root, peak = jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.zeros_like(leaf)), (root, peak))

        def whitened(y: Array) -> Array:
            """The curvature is the inverse of root times its transpose."""
            return jnp.where(sound, dot(root.T, dot(peak.curvature, y - peak.x)), 0.0)

        def complete(kept: Any, key: Array) -> Array:
            if not collapse:
                return kept
            # The Gibbs step. No other move reads the last coordinate, so many of its draws are made at once.
            y, last = kept
            drawn = last._replace(shape=jnp.where(sound, last.shape, 1.0)).sample(key)
            return jnp.concatenate([y, drawn[:, None]], axis=1)

        def run(key: Array, origin: Maximum | None) -> Chain:
            first, second, _ = jax.random.split(key, 3)
            start = jax.random.uniform(first, peak.x.shape, minval=-1.5, maxval=1.5)
            centre = jnp.zeros_like(start)
            if origin:
                centre = whitened(origin.x)
                start = whitened(origin.x + dot(square_root(factor(origin.curvature).inverse()), start))
            return self._chain(target, complete, jnp.where(jnp.isfinite(target(start)[0]), start, centre), second)

        keys = jax.random.split(key, self.chains + 1)
        return jax.vmap(run)(keys[1:], peaks if len(peaks.x) > 1 else None), code, keys[0]


@program_with(small=one_posterior)
def _run_chains(problem: Problem, sampler: Sampler, tails: Tails, key: Any) -> tuple[Chain, Array, Array]:
    return sampler.run_chains(problem, tails, key)


_diagnosed = program(Draws.of, small=TABLE)


class Metropolis(Sampler):
    """Random-walk Metropolis, with its step tuned in warm-up.

    Parameters
    ----------
    draws, warmup : steps kept and discarded in each chain.
    chains : the number of chains.
    gibbs : where an exponent has a conjugate gamma prior, as the KIE's b does, draw it exactly
        and walk on the other parameters with it integrated out.
    jumps : mix in independent proposals from Student's t about the mode. They give several times as
        many effective draws if the posterior is close to normal, and become rare if it is not.
        The reported acceptance rate is that of the walk alone.

    Examples
    --------
    >>> import jax
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, Metropolis(), jax.random.key(0))
    >>> print(f"{post.estimate('rate'):.1f}")
    0.8
    """

    draws: int = static(default=2500)
    gibbs: bool = static(default=True)
    jumps: bool = static(default=True)

    def _collapses(self, density: Density) -> bool:
        return self.gibbs and density.chart.collapsible

    def _chain(self, target: Potential, complete: Completion, start: Array, key: Array) -> Chain:
        from jaxrel._inference.bayes.mcmc.random_walk import RandomWalk

        never = jnp.zeros(self.draws, bool)
        if not start.size:
            kept = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.draws, *leaf.shape)), target(start)[1])
            return Chain(complete(kept, key), jnp.ones(()), never)
        kernel = RandomWalk(target, has_aux=True, jumps=self.jumps)

        def step(state: "RandomWalkState", noise: "Noise") -> tuple[Any, Any]:
            state = kernel.step(state, noise)
            return state, (state.extra, state.accept_prob)

        blocks = -(-self.draws // _BLOCK)
        size = -(-self.draws // blocks)
        discarded = -(-self.warmup // size)

        def block(
            index: Array, carried: "tuple[RandomWalkState, Array, Array]"
        ) -> "tuple[RandomWalkState, Array, Array]":
            state, draws, acceptance = carried
            moves, gibbs = jax.random.split(jax.random.fold_in(key, index))
            state, (kept, chances) = lax.scan(step, state, kernel.noise(moves, start.size, (size,)))
            # The warm-up is written where the first draws will overwrite it.
            place = jnp.maximum(index - discarded, 0)
            draws = lax.dynamic_update_index_in_dim(draws, complete(kept, gibbs), place, 0)
            return state, draws, acceptance + jnp.where(index < discarded, 0.0, jnp.mean(chances))

        state = kernel.init(key, self.warmup, start, (), {})
        one = jax.eval_shape(lambda: complete(jax.tree.map(lambda leaf: leaf[None], state.extra), key)[0])
        empty = jnp.zeros((blocks, size, *one.shape), one.dtype)
        _, draws, acceptance = lax.fori_loop(0, discarded + blocks, block, (state, empty, jnp.zeros(())))
        return Chain(draws.reshape(blocks * size, -1)[: self.draws], acceptance / blocks, never)


def _check_acceptance(value: float) -> None:
    if not 0 < as_scalar(value, "target_acceptance") < 1:
        raise ValueError(f"target_acceptance must be between 0 and 1, got {value}")


def _after_warmup(
    history: tuple[Array, ...], warmup: int, target: Potential, complete: Completion, key: Array
) -> Chain:
    """``history`` has each path's end, its chance of acceptance, and then the later fields of a `Chain`."""
    z, acceptance, *records = (leaf[warmup:] for leaf in history)
    kept = lax.map(lambda point: target(point)[1], z, batch_size=20)
    return Chain(complete(kept, key), jnp.mean(acceptance), *records)


class NUTS(Sampler):
    """NumPyro's No-U-Turn sampler, for any number of parameters.

    Parameters
    ----------
    draws, warmup : steps kept and discarded in each chain.
    chains : the number of chains.
    target_acceptance : raise it towards 1 if there are divergences.
    max_tree_depth : a path takes at most 2 to this power steps.

    Examples
    --------
    >>> import jax
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, NUTS(), jax.random.key(0))
    >>> print(f"{post.estimate('rate'):.1f}")
    0.8
    """

    target_acceptance: float = static(default=0.9)
    max_tree_depth: int = static(default=8)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(max_tree_depth=whole(self.max_tree_depth, "max_tree_depth"))
        _check_acceptance(self.target_acceptance)

    def _chain(self, target: Potential, complete: Completion, start: Array, key: Array) -> Chain:
        import numpyro.infer

        kernel = numpyro.infer.NUTS(
            potential_fn=lambda z: target(z)[0],
            target_accept_prob=self.target_acceptance,
            max_tree_depth=self.max_tree_depth,
        )

        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            too_deep = state.num_steps >= 2**self.max_tree_depth - 1
            return state, (state.z, state.accept_prob, state.diverging, too_deep, state.energy)

        _, history = lax.scan(step, kernel.init(key, self.warmup, start, (), {}), length=self.warmup + self.draws)
        return _after_warmup(history, self.warmup, target, complete, key)


class HMC(Sampler):
    """NumPyro's Hamiltonian Monte Carlo, with the same number of steps in every path.

    No chain waits for another's long path, as it does under `NUTS`, so this is much faster for many posteriors at
    once on a GPU. Each path has a step of its own random length, so that none keeps returning to where it began.

    Parameters
    ----------
    draws, warmup : paths kept and discarded in each chain.
    chains : the number of chains.
    steps : leapfrog steps in a path. Raise it if the chains mix poorly, as they can far from a normal posterior.
    target_acceptance : raise it towards 1 if there are divergences.

    Examples
    --------
    >>> import jax
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, HMC(), jax.random.key(0))
    >>> print(f"{post.estimate('rate'):.1f}")
    0.8
    """

    steps: int = static(default=6)
    target_acceptance: float = static(default=0.95)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(steps=whole(self.steps, "steps"))
        _check_acceptance(self.target_acceptance)

    def _chain(self, target: Potential, complete: Completion, start: Array, key: Array) -> Chain:
        import numpyro.infer

        kernel = numpyro.infer.HMC(
            potential_fn=with_constants_computed(lambda z: target(z)[0], start),
            target_accept_prob=self.target_acceptance,
            num_steps=self.steps,
            trajectory_length=None,
        )

        def path(state: Any, share: Array) -> tuple[Any, Any]:
            # Given a length as well as a number of steps, the kernel divides the one by the other.
            step = share * jnp.minimum(state.adapt_state.step_size, _LONGEST_STEP)
            state = kernel.sample(state._replace(trajectory_length=self.steps * step), (), {})
            record = state.z, state.accept_prob, state.diverging, False, state.energy
            return state._replace(trajectory_length=None), record

        moves, lengths = jax.random.split(key)
        shares = jax.random.uniform(lengths, (self.warmup + self.draws,), minval=_SHORTEST_SHARE)
        _, history = lax.scan(path, kernel.init(moves, self.warmup, start, (), {}), shares)
        return _after_warmup(history, self.warmup, target, complete, key)
