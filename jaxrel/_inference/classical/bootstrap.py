"""The parametric bootstrap: percentile, studentised, BCa and exact intervals, and bias correction."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrel._compile.batching import in_blocks, map_in_blocks
from jaxrel._compile.programs import TABLE, program
from jaxrel._core.arrays import Data, Scalar
from jaxrel._core.status import Status, flag, usable, worst
from jaxrel._inference.classical import exact, wald
from jaxrel._inference.classical.many import climb_all, count_starts, plain_starts
from jaxrel._inference.classical.optimum import Optimum, find_optimum
from jaxrel._inference.estimate import Checked, normal_quantile, sides, unresolved
from jaxrel._model import location_scale
from jaxrel._numerics.newton import Maximum
from jaxrel._seam.surface import Observed
from jaxrel.targets._quantity import Quantity

KINDS = ("bootstrap", "bootstrap-t", "bca", "pivotal", "exact")

Replay = tuple[Any, Array]
"""A plan, and a key for each resample."""
_AT_ONCE = 500
"""Resamples whose searches share one queue."""


class Refitted(NamedTuple):
    """Resamples that have already been drawn and fitted, along a first axis. It can stand for a `Replay`."""

    data: Data
    optimum: Optimum


def _resampled(observed: Observed, optimum: Optimum, plan: Any, key: Array) -> Any:
    return observed.simulated(plan.sample, key, optimum.x).data


def draw(observed: Observed, optimum: Optimum, replay: Replay) -> Data:
    """Stacked tests, simulated from the fit."""
    plan, keys = replay
    return map_in_blocks(lambda key: _resampled(observed, optimum, plan, key), (keys,))


def refits(observed: Observed, optimum: Optimum, replay: Replay | Refitted, statistic: Any) -> Any:
    """``statistic(observed, optimum)`` of tests that are simulated from the fit and fitted again."""

    def with_data(data: object) -> Observed:
        return observed._replace(data=data)

    if isinstance(replay, Refitted):
        return map_in_blocks(lambda data, refit: statistic(with_data(data), refit), replay)
    plan, keys = replay

    def refit(data: Data, climbs: Maximum | None) -> "list[Resamples]":
        return statistic(with_data(data), find_optimum(with_data(data), climbs=climbs))

    if observed.model.hints.well_behaved or count_starts(observed) < 2:
        return map_in_blocks(lambda key: refit(_resampled(observed, optimum, plan, key), None), (keys,))

    def through_a_queue(some: Array) -> "list[Resamples]":
        data = draw(observed, optimum, (plan, some))
        starts = map_in_blocks(lambda one: plain_starts(with_data(one)), (data,))
        rows = max(leaf.size for leaf in jax.tree.leaves(data)) // len(some)
        return map_in_blocks(refit, (data, climb_all(with_data, data, starts, rows)))

    return in_blocks(through_a_queue, keys, _AT_ONCE)


def few_refits(observed: Observed, optimum: Optimum, replay: Replay, *rest: object) -> int:
    """`program`'s ``small``: whether the refits take less time than optimising their program would."""
    plan, keys = replay
    return TABLE * (
        len(observed.model.free) <= 2
        and not observed.model.hints.boundary_parameters
        and keys.size * plan.draws <= 50_000
        and not any(isinstance(kind, str) and kind == "exact" for kind in rest)
    )


class Resamples(NamedTuple):
    """A scalar target in each resample. Both are NaN where the refit failed."""

    values: Array
    aids: Array
    """For bootstrap-t, the studentised error of the link. For BCa, the score along the target's direction."""


class Inverted(NamedTuple):
    """What `exact.tail_chances` gives. For an exact interval it stands for the `Resamples`."""

    grid: Array
    chances: Array
    failed: Array
    tests: Array


def _resample(
    observed: Observed, optimum: Optimum, replay: Replay | Refitted, quantities: list[Quantity], kind: str
) -> Sequence[Resamples | Inverted]:
    """One set of refits serves every target."""
    x, params = optimum.x, observed.params(optimum.x)
    if kind == "exact":
        plan, keys = cast(Replay, replay)
        return [Inverted(*exact.tail_chances(observed, optimum, plan, keys), jnp.asarray(keys.size))] * len(quantities)
    if kind == "bca":
        # Efron's (1987) least favourable direction. A jackknife would need units that are independent.
        covariance = wald.spread(observed, x).covariance
        slopes = [jax.jacfwd(lambda y, own=own: own.link(observed.params(y)))(x) for own in quantities]

    def statistic(again: Observed, refit: Optimum) -> list[Resamples]:
        values = [own.value(again.params(refit.x)) for own in quantities]
        aids, code = values, refit.code
        if kind == "bootstrap-t":
            local = wald.spread(again, refit.x)
            found = [wald.delta_method(again, refit.x, local, own) for own in quantities]
            aids = [(link - own.link(params)) / error for (link, error), own in zip(found, quantities, strict=True)]
            code = worst(code, local.code)
        elif kind == "pivotal":
            truth, is_member = exact.reflected(observed.model.identified(), params, again.params(refit.x))
            values, code = [own.value(truth) for own in quantities], worst(code, flag(~is_member, Status.NO_PIVOT))
        elif kind == "bca":
            surface = again.surface()
            score = jax.jacfwd(lambda y: surface.at(observed.space.point(y)[0]))(x)
            aids = [jnp.sum(covariance * score * slope[:, None]) for slope in slopes]
        return jax.tree.map(lambda leaf: jnp.where(usable(code), leaf, jnp.nan), list(map(Resamples, values, aids)))

    return refits(observed, optimum, replay, statistic)


resample = program(_resample, static=(4,), small=few_refits)


def _status(values: Array, tails: Scalar = 0.5) -> Array:
    failed = jnp.sum(jnp.isnan(values))
    code = unresolved(jnp.min(jnp.minimum(tails, 1 - tails)), values.size - failed)
    return worst(code, flag(failed > 0.01 * values.size, Status.FAILED_RESAMPLES))


def _order_statistics(values: Array, p: Array) -> Array:
    """The (B + 1) p-th of B values, below which a further one falls with probability p."""
    count = jnp.sum(~jnp.isnan(values))
    return jnp.nanquantile(values, jnp.clip(((count + 1) * p - 1) / (count - 1), 0.0, 1.0))


def percentile(observed: Observed, optimum: Optimum, found: Resamples, quantity: Quantity, level: Array) -> Checked:
    p = (1 + sides() * level) / 2
    return Checked(jnp.nanquantile(found.values, p, method="nearest"), _status(found.values, (1 - level) / 2))


def studentised(observed: Observed, optimum: Optimum, found: Resamples, quantity: Quantity, level: Array) -> Checked:
    """On the target's link, so the limits stay in range. For a Weibull's log quantile that is a pivot."""
    local, p = wald.spread(observed, optimum.x), (1 - sides() * level) / 2
    link, error = wald.delta_method(observed, optimum.x, local, quantity)
    limits = quantity.scale.from_link(link - jnp.where(error == 0, 0.0, error * _order_statistics(found.aids, p)))
    return Checked(limits, worst(local.code, _status(jnp.where(error == 0, found.values, found.aids), p)))


def accelerated(observed: Observed, optimum: Optimum, found: Resamples, quantity: Quantity, level: Array) -> Checked:
    """BCa: the percentiles Phi(z0 + w / (1 - a w)) at w = z0 -+ z, where a is a sixth of the score's skewness."""
    value, (values, scores) = quantity.value(observed.params(optimum.x)), found
    bias = ndtri((jnp.sum(values < value) + jnp.sum(values == value) / 2) / jnp.sum(~jnp.isnan(values)))
    scores -= jnp.nanmean(scores)
    skewness = jnp.where(
        jnp.nanmax(values) == jnp.nanmin(values), 0.0, jnp.nanmean(scores**3) / jnp.nanstd(scores) ** 3
    )
    w = bias + sides() * normal_quantile(level)
    p = ndtr(bias + w / jnp.maximum(1 - skewness / 6 * w, 1e-9))
    beyond = jnp.min(jnp.minimum(p, 1 - p)) * (1 + jnp.sum(~jnp.isnan(values)))
    thin = flag(~(beyond >= 1), Status.TOO_FEW_DRAWS), flag(beyond < 5, Status.THIN_TAIL)
    return Checked(_order_statistics(values, p), worst(_status(values, (1 - level) / 2), *thin))


def pivotal(observed: Observed, optimum: Optimum, found: Resamples, quantity: Quantity, level: Array) -> Checked:
    is_closed, p = (
        location_scale.is_closed(observed.model.identified(), observed.params(optimum.x)),
        (1 + sides() * level) / 2,
    )
    code = worst(flag(~is_closed, Status.NO_PIVOT), _status(found.values, p))
    return Checked(_order_statistics(found.values, p), code)


def inverted(observed: Observed, optimum: Optimum, found: Inverted, quantity: Quantity, level: Array) -> Checked:
    """The target's range over the truths that neither one-sided test rejects."""
    (grid, chances, failed, _), model, tail = found, observed.model.identified(), (1 - level) / 2
    ends = jnp.stack([exact.limit(grid, chances[:, 0], tail), exact.limit(grid[::-1], chances[::-1, 1], tail)])
    kept = jnp.clip(ends, grid[0], grid[-1])
    points = kept[0] + (kept[1] - kept[0]) * jnp.linspace(0.0, 1.0, 33)
    links = jax.vmap(lambda u: quantity.link(model.unbounded(u[None])))(points)
    beyond = jnp.where(jnp.isinf(ends), jnp.sign(links[::32] - links[jnp.array([1, -2])]) * jnp.inf, links[0])
    limits = quantity.scale.from_link(jnp.stack([jnp.append(links, beyond).min(), jnp.append(links, beyond).max()]))
    is_near = (grid >= ends[0]) & (grid <= ends[1])
    code = unresolved(tail, found.tests), flag(jnp.any(is_near & (failed > 0.01)), Status.FAILED_RESAMPLES)
    return Checked(limits, worst(flag(jnp.isnan(ends).any(), Status.NOT_CONVERGED), *code))


def corrected(observed: Observed, optimum: Optimum, found: Resamples, quantity: Quantity, level: Array) -> Checked:
    """Twice the estimate, less the resamples' mean."""
    value, (low, high) = (
        2 * quantity.value(observed.params(optimum.x)) - jnp.nanmean(found.values),
        quantity.scale.range,
    )
    return Checked(value, worst(flag((value < low) | (value > high), Status.OUT_OF_RANGE), _status(found.values)))
