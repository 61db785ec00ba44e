"""Checks of a fit to readings of wear. Each statistic is judged among those of tests that are simulated from the fit.

The simulated tests are not fitted again. So a statistic either does not depend on the estimates, or is made smaller by
them, which errs on the side of the model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import ByName, Values, on_host
from jaxrel._data.conditions import Conditions, Labels, only, take
from jaxrel._data.readings import Readings
from jaxrel._inference.checking.finding import Finding
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.full import FullModel
from jaxrel._model.parts import WearProcess

_SIMULATIONS = 499
_MOST_READINGS = 6000
"""A larger test is judged by evenly spaced units, and then by evenly spaced readings."""


@program_with(small=10 * TABLE)
def _simulated(model: FullModel, conditions: Conditions, times: Array, values: ByName, key: Array) -> tuple[Array, ...]:
    params, wear = model.completed(values), model.wear
    assert wear
    tests = jax.vmap(lambda own: wear.simulate(own, conditions, times, params))(jax.random.split(key, _SIMULATIONS))
    return wear.origin(params), wear.typical(conditions, times, params), tests


class _Tests(NamedTuple):
    """The real test and then the simulated ones, each with a row for each unit."""

    wear: Values
    typical: Values
    """The wear that the fit expects of each unit."""
    is_read: Values
    margin: Values
    """The wear at which each unit of each test reaches the threshold."""
    accumulates: bool

    def scaled(self, path: Values) -> Values:
        """A path's terms that are independent under the model, given the unit's rate, and have about one variance."""
        if not self.accumulates:
            return path * self.is_read
        steps = np.diff(self.typical, prepend=0.0)
        return np.diff(path, prepend=0.0) / np.sqrt(np.where(self.is_read & (steps > 0), steps, np.inf))


def _thinned(data: Readings) -> Readings:
    units, width = int(data.count[:, 0].sum()), int(data.count.sum(axis=1).max())
    if units * width <= _MOST_READINGS:
        return data
    rows = np.unique(np.linspace(0, units - 1, min(units, max(_MOST_READINGS // width, 30))).astype(int))
    every = -(-rows.size * width // _MOST_READINGS)
    columns = np.arange(width)[::every]
    tables = (x[np.ix_(rows, columns)] for x in (data.time, data.value, data.count))
    return Readings(*tables, data.initial[rows], data.has_initial[rows], take(data.conditions, rows))  # type: ignore[call-arg]


def _tests(fit: Fit, data: Readings, wear: WearProcess, key: Array) -> _Tests:
    model, units, width = fit.family, int(data.count[:, 0].sum()), int(data.count.sum(axis=1).max())
    time, conditions = data.time[:units, :width], take(data.conditions, slice(units))
    found = _simulated(model, conditions, time, {name: fit.params[name] for name in model.free}, key)
    origin, typical, simulated = (np.asarray(x, float) for x in found)
    direction, is_read = np.sign(float(wear.threshold) - origin), data.count[:units, :width] > 0
    starts = np.full((1 + _SIMULATIONS, units, 1), origin)
    if wear.accumulates:
        starts[0, :, 0] = np.where(data.has_initial > 0, data.initial, origin)[:units]
    values = np.where(is_read, np.concatenate([data.value[None, :units, :width], simulated]), starts)
    margin = direction * (float(wear.threshold) - starts[:1])
    return _Tests(direction * (values - starts), direction * (typical - origin), is_read, margin, wear.accumulates)


def _p_value(statistics: Values) -> float:
    """The share of the tests whose statistic is as large as the real one's."""
    return float(np.mean(~(statistics < statistics[0] * (1 - 1e-9))))


def _ratio(top: Values, bottom: Values) -> Values:
    return top / np.where(bottom > 0, bottom, np.inf)


def _without(x: Values, direction: Values) -> Values:
    """What is left of each row after its regression on that row of ``direction``."""
    return x - direction * _ratio(np.sum(x * direction, -1, keepdims=True), np.sum(direction**2, -1, keepdims=True))


def _curvature(tests: _Tests, pooled: bool) -> Values | None:
    """The share of the scatter about each unit's own multiple of the fitted path that two common bends explain."""
    typical = np.maximum(tests.typical, 1e-300)
    logs = np.log(typical / typical[tests.is_read].max())
    paths = [tests.scaled(x) for x in (tests.wear, typical, typical * logs, typical * logs**2)]
    wear, mean, *bends = [x.reshape(*x.shape[:-2], 1, -1) for x in paths] if pooled else paths
    residuals = _without(wear, mean).reshape(len(wear), -1)
    axes, sizes, _ = np.linalg.svd(np.stack([_without(x, mean).ravel() for x in bends], 1), full_matrices=False)
    axes = axes[:, sizes > 1e-7 * np.linalg.norm(mean)]
    if not axes.size or tests.is_read.sum() < len(mean) + axes.shape[1] + 2:
        return None
    return _ratio(np.sum((residuals @ axes) ** 2, 1), np.sum(residuals**2, 1))


def _unit_rates(tests: _Tests) -> tuple[Values, Values, Values]:
    """Each unit's rate as a multiple of the fitted one, the weight of that, and the residuals about it."""
    wear, mean = tests.scaled(tests.wear), tests.scaled(tests.typical)
    weights = np.sum(mean**2, -1)
    return _ratio(np.sum(wear * mean, -1), weights), weights, _without(wear, mean)


def _between_and_within(rates: Values, weights: Values, levels: Values) -> tuple[Values, Values]:
    """The sums of squares of the units' rates between levels, and within them."""
    members = (levels[:, None] == np.unique(levels)) * weights[:, None]
    means = _ratio(rates @ members, members.sum(0))
    overall = rates @ weights / weights.sum()
    return (means - overall[:, None]) ** 2 @ members.sum(0), (rates - means[:, levels]) ** 2 @ weights


def _levels(data: Readings, names: tuple[str, ...], units: int) -> Values:
    columns = [x.codes if isinstance(x, Labels) else x for x in only(data.conditions, names).values()]
    table = np.column_stack([np.zeros(units), *(column[:units] for column in columns)])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _curve_advice(features: frozenset[str]) -> str:
    if "path" in features:
        return "Try another path."
    if "power" in features and "destructive" in features:
        return "Try a transformation of the readings, such as their logarithm."
    return "Try path='saturating' or path='exponential'." if "power" in features else "Try time='power'."


def of_wear(fit: Fit, key: Array) -> Iterator[Finding]:
    wear, data = fit.family.wear, _thinned(on_host(fit.data))
    assert wear
    tests, features = _tests(fit, data, wear, key), wear.features
    units, is_repeated = len(tests.typical), tests.is_read[:, 1:].any() and not wear.is_destructive
    if (statistics := _curvature(tests, pooled=not is_repeated)) is not None:
        problem = "The paths bend in a way that the model does not, so its extrapolation is unsafe."
        yield Finding("curve", _p_value(statistics), problem, _curve_advice(features))

    (rates, weights, residuals), levels = _unit_rates(tests), _levels(data, fit.family.needs, units)
    between, within = _between_and_within(rates, weights, levels)
    if levels.max() >= 2 and units > levels.max() + 2:
        problem = "The rate of wear does not follow the relation from one level to the next."
        advice = "Mend any failed check of the curve first. Then try another relation, or leave out the highest level."
        yield Finding("relation", _p_value(_ratio(between, within)), problem, advice)

    scatter = np.sum(residuals**2, (1, 2))
    if is_repeated and "varying" not in features and units > levels.max() + 1:
        problem = "Some units wear faster than others, beyond chance."
        yield Finding("units differ", _p_value(_ratio(within, scatter)), problem, "Use varying=True.")

    if is_repeated and wear.accumulates and "errors" not in features and tests.is_read[:, 3:].any():
        # An error in one reading lengthens one step and shortens the next.
        statistics = 1 - _ratio(np.sum(residuals[..., 1:] * residuals[..., :-1], (1, 2)), scatter)
        problem = "The readings scatter about their paths, as they do when they have errors of measurement."
        advice = "Use errors=True, or the process 'linear'." if "wiener" in features else "Use the process 'linear'."
        yield Finding("errors", _p_value(statistics), problem, advice)

    has_crossed = (tests.wear >= tests.margin) & tests.is_read
    crossed = np.sum(has_crossed if wear.is_destructive else has_crossed.any(-1, keepdims=True), (1, 2))
    if np.ptp(crossed):
        p = min(1.0, 2 * float(np.mean(crossed >= crossed[0])), 2 * float(np.mean(crossed <= crossed[0])))
        problem = f"The threshold was crossed by {crossed[0]} units, where the model expects {crossed[1:].mean():.2g}."
        advice = _curve_advice(features) if "varying" in features or not is_repeated else "Use varying=True."
        yield Finding("crossings", p, problem, advice)
