"""Intervals that are exact but for Monte Carlo error: from pivots, and by inverting the estimate of one parameter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel._compile.batching import map_in_blocks
from jaxrel._core.arrays import AnyArray
from jaxrel._core.record import is_concrete
from jaxrel._core.status import usable
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows, in_use
from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._model import location_scale
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, finite_or
from jaxrel._seam.surface import Observed
from jaxrel.plans._built_in import Blocks, BuiltInPlan, ordered_hazards, unit_times
from jaxrel.plans._full import FullPlan

_GRID = np.sinh(np.linspace(-3.5, 3.5, 29))
"""The truths that are tried, in standard errors from the estimate."""


def check_applies(model: FullModel, kind: str) -> None:
    model = model.identified()
    if kind == "pivotal":
        location_scale.check_applies(model, "a pivotal interval")
    elif kind == "exact" and (len(model.free) > 1 or model.data_bound or model.hints.boundary_parameters):
        raise ValueError(
            f"an exact interval needs one free parameter, with no boundary, and {model!r} has {', '.join(model.free)}:"
            " fix the others, or use kind='pivotal'"
        )


class SameOrder(BuiltInPlan):
    """A test whose failures and suspensions come in the data's order. It is their plan, if that stops at failures."""

    suspended: AnyArray
    """Before the first failure, and then at or after each."""

    @classmethod
    def of(cls, data: LifeData) -> "SameOrder":
        if not is_concrete(data) or np.ndim(data.unused) or data.left.size or data.lower.size or data.is_truncated:
            raise ValueError("without a plan, a pivotal interval needs one known set of timed failures and suspensions")
        failures, running = unit_times(data.exact), in_use(data.right)
        return cls(np.bincount(np.searchsorted(failures, running.time, "right"), running.count, failures.size + 1))

    @property
    def slots(self) -> int:
        return int(self.suspended.size - 1)

    def check_produced(self, data: LifeData) -> None:
        return None

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        times = family.time_at(ordered_hazards(key, jnp.cumsum(self.suspended[:0:-1] + 1)[::-1]), params)
        # Those before the first failure count towards the ranks, and have next to no effect on a likelihood.
        first = family.time_at(jnp.full(1, eps()), params)
        return {"exact": Rows(times, jnp.ones(self.slots)), "right": Rows(jnp.append(first, times), self.suspended)}


def reflected(model: FullModel, fitted: Params, refitted: Params) -> tuple[Params, Array]:
    """The truth from which the fit would have erred as the refit errs from the fit (Weerahandi, 1993)."""
    return location_scale.moved(model, fitted, location_scale.line_between(model, refitted, fitted))


def tail_chances(observed: Observed, optimum: Optimum, plan: FullPlan, keys: Array) -> tuple[Array, Array, Array]:
    """Some values of the parameter's coordinate; under each, the chances of an estimate at least and at most as large
    as the observed one; and the share of the tests that had none.
    """
    model = observed.model.identified()
    (name,), likelihood = model.free, model.likelihood(observed.data)

    def coordinate(fit: Observed, x: Array) -> Array:
        return model.ranges[name].locate(fit.params(x), name)

    def slope(data: object, u: Array) -> Array:
        own = likelihood if data is None else model.likelihood(data)
        return jax.jacfwd(lambda v: own(model.unbounded(v[None])))(u)

    def estimate(u: Array, key: Array) -> Array:
        data = plan.simulate(key, model, model.unbounded(u[None]))
        refit = find_optimum(again := observed._replace(data=data))
        # A test with no failure has no estimate, but is more extreme than any that has.
        is_extreme = (data.failures == 0) | (data.left.count.sum() == data.units) if model.lives else False
        ran_off = jnp.where(is_extreme, jnp.sign(slope(data, centre)) * jnp.inf, jnp.nan)
        return jnp.where(usable(refit.code), coordinate(again, refit.x), ran_off)

    def chances(u: Array) -> tuple[Array, Array]:
        gaps = map_in_blocks(lambda key: estimate(u, key), (keys,)) - centre
        sides = jnp.stack([jnp.sum(gaps >= -1e-6 * error), jnp.sum(gaps <= 1e-6 * error)])
        return (sides + 0.5) / (jnp.sum(~jnp.isnan(gaps)) + 1), jnp.mean(jnp.isnan(gaps))

    centre = coordinate(observed, optimum.x)
    error = finite_or(jnp.abs(jax.jacfwd(lambda u: slope(None, u))(centre)) ** -0.5, 1.0)
    return (grid := centre + error * _GRID), *lax.map(chances, grid)


def limit(grid: Array, chances: Array, tail: Array) -> Array:
    """Where rising ``chances`` first pass the ``tail``, which is at -inf if the first already has."""
    scores, goal = ndtri(chances), ndtri(tail)
    place = jnp.argmax(scores > goal)
    share = (goal - scores[place - 1]) / (scores[place] - scores[place - 1])
    found = jnp.where(
        place == 0, (grid[0] - grid[1]) * jnp.inf, grid[place - 1] + share * (grid[place] - grid[place - 1])
    )
    return jnp.where(jnp.any(scores > goal), found, jnp.nan)
