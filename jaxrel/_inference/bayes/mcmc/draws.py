"""A posterior held as draws."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxrel._compile import hardware
from jaxrel._compile.batching import map_alike, map_in_blocks
from jaxrel._compile.internals.rules import keeping_rule
from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import ByName, Flag, Pair
from jaxrel._core.record import Record
from jaxrel._core.status import Status, flag, no_flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.mcmc.diagnostics import binned, convergence, standard_error, tail_index
from jaxrel._inference.bayes.mcmc.marginal import SampleMarginal
from jaxrel._inference.bayes.method import Solution, free_values, free_vector
from jaxrel._inference.bayes.peak import find_peak
from jaxrel._inference.bayes.tails import Tails
from jaxrel._inference.estimate import Checked
from jaxrel._model.params import Params
from jaxrel._numerics.linalg import dot, factor, quadratic_form, square_root
from jaxrel._numerics.special import finite_or, log_sum_exp, nan_unless
from jaxrel._seam.problem import Problem
from jaxrel.targets._quantity import Quantity


class Chain(NamedTuple):
    x: Any
    acceptance: Array
    """The mean chance of acceptance."""
    diverging: Array
    too_deep: Flag = False
    """Whether NUTS cut each path short."""
    energy: Array | None = None
    """The Hamiltonian at the end of each path."""


class Diagnostics(Record):
    """How well a sampler ran. R-hat and the effective sizes are for each parameter, from the ranks of its draws."""

    r_hat: ByName
    effective_size: ByName
    acceptance: Array
    divergences: Array
    tail_size: ByName
    """The effective size for the 5% or the 95% point, whichever is less."""
    at_max_tree_depth: Array

    _fields = ("r_hat", "effective_size", "acceptance", "divergences")
    """It unpacks as a tuple of these four."""

    def __getitem__(self, index: int) -> object:
        return tuple(self._asdict().values())[index]

    def __len__(self) -> int:
        return len(self._fields)

    def _asdict(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self._fields}

    def __str__(self) -> str:
        largest, deep = np.max(list(self.r_hat.values())), np.sum(self.at_max_tree_depth)
        bulk, tail = (np.min(list(sizes.values())) for sizes in (self.effective_size, self.tail_size))
        mixing = f"R-hat at most {largest:.3f}, at least {bulk:.0f} effective draws ({tail:.0f} in the tails)"
        if np.all(np.isnan(self.acceptance)):
            return mixing
        moves = f"acceptance {np.mean(self.acceptance):.2f}, {np.sum(self.divergences)} divergences"
        return f"{mixing}, {moves}" + (f", {deep} paths stopped at max_tree_depth" if deep else "")


def _log_densities(problem: Problem, x: Array) -> Array:
    return map_in_blocks(problem.density(), (x.reshape(-1, x.shape[-1]),)).reshape(x.shape[:-1])


@jax.custom_jvp
def _reweighting(problem: Problem, x: Array) -> Array:
    """Log importance weights from this posterior to a nearby one: zero, but with the log density's derivatives.

    Differentiating a weighted mean then gives the covariance identity, d E[g] = Cov(g, d log density).
    """
    # Under vmap the result must be batched whenever its derivative is.
    return 0.0 * jnp.isnan(x[..., 0])


@_reweighting.defjvp
def _reweighting_jvp(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> Pair:
    problem, x = primals
    slope = jax.jvp(lambda changed: _log_densities(changed, x), (problem,), (tangents[0],))[1]
    # Reweighting cannot see the mass that a moving jump sweeps over.
    zeros = keeping_rule(lambda _, given: _reweighting(*given), jnp.zeros(slope.shape), primals)
    return zeros, nan_unless(~problem.jumps(problem.chart().params(x[0, 0])), slope)


def _missed_a_part(problem: Problem, x: Array) -> Array:
    """Whether the draws hold far less of some part of the prior than Laplace's method gives it."""
    if len(parts := problem.parts()) == 1:
        return jnp.array(False)
    chart = problem.chart()

    def examine(part: Problem) -> Array:
        peak, code = find_peak(part.density(), collapse=False)
        log_mass = jnp.where(code == 0, peak.value - factor(peak.curvature).log_determinant() / 2, -jnp.inf)
        owed = jax.vmap(lambda point: part.log_prior(chart.params(point)) - problem.log_prior(chart.params(point)))
        return jnp.stack([log_mass, jnp.mean(jnp.exp(owed(x.reshape(-1, x.shape[-1]))))])

    log_mass, seen = jnp.stack(map_alike(examine, parts)).T
    expected = jax.nn.softmax(log_mass)
    return jnp.any((expected * x[..., 0].size > 30) & (seen < expected / 2))


def _for_ranking(draws: Array, first: Array, last: Array) -> Array:
    """Single precision halves the memory. It keeps the draws' order once their own origin and unit are taken out."""
    gap = finite_or(jnp.abs(last - first), 0.0)
    return ((draws - finite_or(first, 0.0)) / jnp.where(gap > 0, gap, 1.0)).astype(jnp.float32)


def diagnose(values: ByName, acceptance: Array, diverging: Array, too_deep: Flag) -> tuple[Diagnostics, Array]:
    """A sampler's diagnostics, and any caution. Of values that are arrays in each draw, the worst element counts."""
    columns = [x.reshape(*x.shape[:2], -1) for x in values.values()]
    bins = jnp.concatenate([jax.vmap(binned, -1)(lax.stop_gradient(x)) for x in columns])
    # On a CPU, one parameter's draws stay in the cache through all the steps, and a batch's would not.
    judge = sequential_vmap(convergence) if hardware.current().is_cpu else convergence
    ratios, sizes, tail_sizes = found = lax.map(judge, bins)
    ends = np.cumsum([x.shape[-1] for x in columns])[:-1]
    reductions: list[Callable[[Array], Array]] = [jnp.max, jnp.min, jnp.min]
    r_hat, bulk, tail = (
        {name: worst_of(part) for name, part in zip(values, jnp.split(column, ends), strict=True)}
        for column, worst_of in zip(found, reductions, strict=True)
    )
    diagnostics = Diagnostics(r_hat, bulk, jnp.mean(acceptance), jnp.sum(diverging), tail, jnp.sum(too_deep))
    return diagnostics, worst(
        flag(~jnp.all((ratios < 1.05) & (sizes > 100) & (tail_sizes > 100)), Status.POOR_MIXING),
        flag(diagnostics.divergences > 0, Status.DIVERGENCES),
        flag(diagnostics.at_max_tree_depth > 0.01 * diverging.size, Status.TREE_DEPTH),
    )


class Draws(Solution):
    x: Any
    """Shape (chains, draws, coordinates)."""
    diverging: Array
    diagnostics: Diagnostics
    tails: Tails
    key: Any
    energy: Array | None = None

    @classmethod
    def of(cls, problem: Problem, chains: Chain, tails: Tails, code: Array, key: Array) -> "Draws":
        unbounded = problem.without_gradients().chart().unbounded
        values = jax.tree.map(
            _for_ranking,
            jax.vmap(jax.vmap(unbounded))(chains.x),
            unbounded(chains.x[0, 0]),
            unbounded(chains.x[-1, -1]),
        )
        diagnostics, caution = diagnose(values, chains.acceptance, chains.diverging, chains.too_deep)
        code = worst(code, flag(_missed_a_part(problem.without_gradients(), chains.x), Status.SPLIT_PRIOR), caution)
        return cls(code, chains.x, chains.diverging, diagnostics, tails, key, chains.energy)

    def points(self, problem: Problem, function: Callable[[Params], object]) -> tuple[Callable[[Any], Any], Any]:
        """``function`` as one of a single draw, and the draws."""
        chart = problem.chart()
        return lambda x: function(chart.params(x)), self.x

    def tabulate(self, problem: Problem, function: Callable[[Params], object]) -> Any:
        of_draw, draws = self.points(problem, function)
        return jax.vmap(jax.vmap(of_draw))(draws)

    def sample(self, problem: Problem, key: Array, count: int) -> tuple[dict[str, Array], Array]:
        """No draw is taken twice until all have been taken."""
        of_draw, draws = self.points(problem, functools.partial(free_values, problem))
        chosen = jnp.resize(jax.random.permutation(key, self.diverging.size), (count,))
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[chosen], draws)
        return jax.vmap(of_draw)(flat), no_flag()

    def weighted_points(self, problem: Problem) -> tuple[Array, Array]:
        points = self.tabulate(problem, functools.partial(free_vector, problem))
        if points.ndim > 3:
            raise ValueError("this needs one value of each parameter in each draw: use to_arviz")
        return points.reshape(-1, points.shape[-1]), jnp.log(self.weights(problem)).ravel()

    def weights(self, problem: Problem) -> Array:
        weights = jnp.exp(_reweighting(problem, self.x))
        return weights / jnp.sum(weights)

    def expect(self, problem: Problem, integrand: Integrand) -> Checked:
        values, weights = self.tabulate(problem, integrand), self.weights(problem)
        if integrand.in_logs:
            rough = lax.stop_gradient(log_sum_exp(values, weights))
            # Close to 1 the mean needs no scaling, whose rounding could swamp it.
            rough = jnp.where(jnp.abs(rough) < 1.0, 0.0, rough)
            excess = jnp.expm1(values - finite_or(rough, 0.0))
            total = jnp.where(jnp.isfinite(rough), jnp.sum(weights * excess), 0.0)
            mean, error = rough + jnp.log1p(total), standard_error(excess) / lax.stop_gradient(1 + total)
            log_size = values
        else:
            mean, error, log_size = jnp.sum(weights * values), standard_error(values), jnp.log(jnp.abs(values))
        # A bounded function, such as a tiny R(t), has a mean, but from an index of 1 much of it lies beyond the draws.
        limit, cause = (1.0, Status.TOO_FEW_DRAWS) if integrand.bounded else (0.7, Status.HEAVY_TAIL)
        heavy = (tail_index(log_size) > limit) | jnp.any(log_size == jnp.inf)
        return Checked(mean, worst(self.tails.existence(problem, integrand), flag(heavy, cause)), error)

    def marginal(self, problem: Problem, quantity: Quantity) -> SampleMarginal:
        return _marginal(self, problem, quantity)

    def log_evidence(self, problem: Problem) -> Checked:
        """By bridge sampling (Meng and Wong 1996), with a normal fitted to the first half of each chain."""
        detached, size = problem.without_gradients().density(), self.x.shape[-1]
        y = map_in_blocks(detached.straighten, (self.x.reshape(-1, size),)).reshape(self.x.shape)
        fitted, held = y[:, : y.shape[1] // 2].reshape(-1, size), y[:, y.shape[1] // 2 :]
        centre = jnp.mean(fitted, axis=0)
        covariance = jnp.mean((fitted - centre)[:, :, None] * (fitted - centre)[:, None, :], axis=0)
        proposed = centre + dot(square_root(covariance), jax.random.normal(self.key, held.shape))
        factors = factor(covariance)
        log_normaliser = (size * np.log(2 * np.pi) + factors.log_determinant()) / 2

        def log_ratio(point: Array) -> Array:
            log_normal = -quadratic_form(point - centre, factors.inverse()) / 2 - log_normaliser
            return finite_or(detached.at(point)[0] - log_normal, -jnp.inf)

        points = jnp.stack([held, proposed])
        ours, theirs = map_in_blocks(log_ratio, (points.reshape(-1, size),)).reshape(points.shape[:-1])

        def terms(guess: Array) -> Pair:
            return jax.nn.sigmoid(theirs - guess), jax.nn.sigmoid(guess - ours)

        def improve(_: int, guess: Array) -> Array:
            return guess + jnp.log(jnp.mean(terms(guess)[0]) / jnp.mean(terms(guess)[1]))

        value = lax.fori_loop(0, 30, improve, jnp.mean(ours))
        error = jnp.hypot(*(standard_error(part) / jnp.mean(part) for part in terms(value)))
        change = log_sum_exp(_reweighting(problem, self.x), 1 / self.x[..., 0].size)
        return Checked(value + change, no_flag(), error)


@program_with(small=TABLE)
def _marginal(draws: Draws, problem: Problem, quantity: Quantity) -> SampleMarginal:
    return SampleMarginal(draws.tabulate(problem, quantity.link), draws.weights(problem))
