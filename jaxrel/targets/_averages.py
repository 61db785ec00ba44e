"""Targets that are means over a lifetime, by Gauss-Legendre panels between its quantiles."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.record import show
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.params import REAL, Params, Range
from jaxrel._numerics.special import eps, finite_or, log_huge, log_sum_exp
from jaxrel.targets._base import OfLife, Pointwise

_LOG_HAZARDS = np.concatenate([[-36, -29, -23, -18, -14.5, -12, -10, -8.5, -7, -6, -5], np.arange(-4, 6.1, 0.5)])


class _Panels:
    """The lives of the units that survive to ``start``. A panel's mass is known, which checks its nodes."""

    def __init__(self, life: Lifetime, params: Params, start: Array | None = None) -> None:
        before = 0.0 if start is None else -life.curve_anywhere("log_reliability", start, params)
        hazards = jnp.asarray(np.exp(_LOG_HAZARDS))
        if not life.exact_tail:
            # The formula's upper tail runs out of digits, so the later panels are drawn in.
            reach = jnp.maximum(-0.65 * math.log(eps()) - lax.stop_gradient(before), 0.0)
            hazards = reach * -jnp.expm1(-hazards / 60) / -math.expm1(-math.exp(_LOG_HAZARDS[-1]) / 60)
        if life.changes:
            jumps = jnp.stack([-life.curve("log_reliability", change, params) for change in life.changes]) - before
            hazards = jnp.sort(jnp.append(hazards, jnp.clip(jumps, hazards[0], hazards[-1])))
        levels = jnp.log(before + hazards)
        seen = lax.stop_gradient(life.curves.log_time(levels, params))
        known = jnp.abs(seen) < log_huge()
        middle = jnp.argmin(jnp.where(known, jnp.abs(jnp.log(hazards)), jnp.inf))
        ends = life.curves.log_time(jnp.where(known, levels, levels[middle]), params)

        used = known[:-1] & known[1:] & (jnp.diff(seen) > 1e3 * eps() * jnp.maximum(jnp.abs(seen[1:]), 1.0))
        low, width = jnp.where(used, ends[:-1], ends[middle]), jnp.where(used, jnp.diff(ends), 0.0)
        # A mixture's parts may lie at the two ends of one panel.
        nodes, weights = np.polynomial.legendre.leggauss(64 if life.may_have_parts else 16)
        self.log_t = low[:, None] + width[:, None] * (nodes + 1) / 2
        self.log_pdf = life.curve("log_pdf", jnp.exp(self.log_t), params)
        raw = self.log_pdf + before + self.log_t + jnp.log(jnp.where(used, width, 1.0)[:, None] * weights / 2)
        steps = jnp.diff(hazards)
        masses = jnp.log(-jnp.expm1(-jnp.where(used, steps, 1.0))) - hazards[:-1]
        gaps = log_sum_exp(raw, axis=1) - masses
        used &= jnp.isfinite(gaps)
        self.log_weights = jnp.where(used[:, None], raw - gaps[:, None], -jnp.inf)
        self._gaps, self._used = jnp.where(used, jnp.abs(gaps), 0.0), used
        self._missing = jnp.abs(1 - jnp.sum(jnp.where(used, jnp.exp(masses), 0.0)))

        last = used.size - jnp.argmax(used[::-1]) - np.arange(3)
        self._tail = ends[last], hazards[last]
        first = jnp.argmax(used) + np.arange(3)
        self._head = ends[first], jnp.log(hazards[first])
        self._log_pdf_at = lambda log_t: life.curve("log_pdf", jnp.exp(log_t), params)
        self._endless = jnp.any((seen > log_huge()) & (hazards < 20)) & jnp.any(known)

    def log_mean(self, log_function: Callable[[Array], Array]) -> Array:
        """The logarithm of the mean of a positive function, given in logarithms: inf if there is none, NaN if rough."""
        safe = jnp.where(self._used[:, None], self.log_t, self._tail[0][0])
        parts = log_sum_exp(log_function(safe) + finite_or(self.log_weights, 0.0), self.log_weights > -jnp.inf, axis=1)
        # Beyond the last panel, the integrand is taken to go on falling at its last rate.
        heights = log_function(self._tail[0]) - self._tail[1]
        slope, earlier = jnp.diff(heights) / jnp.diff(self._tail[1])
        rest = heights[0] - jnp.log(jnp.maximum(-slope, 1e-9))
        total = log_sum_exp(jnp.append(finite_or(parts, 0.0), rest), jnp.append(self._used, True))
        doubt = jnp.exp(rest - total) * jnp.abs(earlier / slope - 1)
        error = jnp.sum(jnp.exp(parts - total) * self._gaps) + doubt + self._shortfall
        return jnp.where((slope > -1e-9) | self._endless, jnp.inf, total + _nan_if_rough(error))

    def log_mean_of_density(self, power: Array) -> Array:
        """log E[f(T) ** power]. Where the density is unbounded at 0, the earliest lives can make it infinite."""
        body = self.log_mean(lambda log_t: power * self._log_pdf_at(log_t))
        heights = power * self._log_pdf_at(self._head[0]) + self._head[1]
        slope, later = jnp.diff(heights) / jnp.diff(self._head[1])
        rest = heights[0] - jnp.log(jnp.maximum(slope, 1e-9))
        total = jnp.logaddexp(body, rest)
        doubt = jnp.exp(rest - total) * jnp.abs(later / slope - 1)
        return jnp.where(self._endless, jnp.nan, jnp.where(slope < 1e-9, jnp.inf, total + _nan_if_rough(doubt)))

    def mean(self, values: Array) -> Array:
        """The mean of a function with light tails, from its values at the nodes."""
        weights = jnp.exp(self.log_weights)
        error = jnp.sum(weights.sum(axis=1) * self._gaps) + self._missing
        return jnp.sum(weights * jnp.where(self._used[:, None], values, 0.0)) / weights.sum() + _nan_if_rough(error)

    @property
    def _shortfall(self) -> Array:
        return jnp.abs(self._missing - jnp.exp(-self._tail[1][0]))


def _nan_if_rough(error: Array) -> Array:
    return jnp.where(lax.stop_gradient(error) < eps() ** 0.32, 0.0, jnp.nan)


class MeanResidualLife(Pointwise):
    symbol = "mean residual life"
    more_is_better = True

    def log_value(self, family: Lifetime, params: Params) -> Array:
        def log_wait(log_t: Array) -> Array:
            return log_t + jnp.log(jnp.maximum(1 - self.point * jnp.exp(-log_t), eps()))

        return _Panels(family, params, self.point).log_mean(log_wait)


class Variation(OfLife):
    def log_value(self, family: Lifetime, params: Params) -> Array:
        panels = _Panels(family, params)
        log_mean = panels.log_mean(lambda log_t: log_t)

        def log_square(log_t: Array) -> Array:
            gap = log_t - finite_or(log_mean, 0.0)
            return 2 * (jnp.maximum(gap, 0.0) + jnp.log(-jnp.expm1(-jnp.maximum(jnp.abs(gap), eps()))))

        return jnp.where(jnp.isfinite(log_mean), panels.log_mean(log_square) / 2, log_mean)

    def __repr__(self) -> str:
        return "coefficient of variation"


class ShannonEntropy(OfLife):
    exact_logs = False

    def range(self, family: object) -> Range:
        return REAL

    def value(self, family: Lifetime, params: Params) -> Array:
        panels = _Panels(family, params)
        return -panels.mean(panels.log_pdf)

    def log_value(self, family: Lifetime, params: Params) -> Array:
        return jnp.log(self.value(family, params))

    def __repr__(self) -> str:
        return "entropy"


class RenyiEntropy(ShannonEntropy):
    order: Array

    def value(self, family: Lifetime, params: Params) -> Array:
        panels, is_shannon = _Panels(family, params), self.order == 1
        power = jnp.where(is_shannon, -1e-3, self.order - 1)
        return jnp.where(is_shannon, -panels.mean(panels.log_pdf), -panels.log_mean_of_density(power) / power)

    def __repr__(self) -> str:
        return f"Renyi entropy({show(self.order)})"


class Extropy(ShannonEntropy):
    def range(self, family: object) -> Range:
        return Range(-math.inf, 0.0)

    def value(self, family: Lifetime, params: Params) -> Array:
        return -jnp.exp(_Panels(family, params).log_mean_of_density(jnp.ones(()))) / 2

    def __repr__(self) -> str:
        return "extropy"
