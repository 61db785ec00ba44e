"""Derive all of a distribution's curves from the few that its author wrote."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair, Real, Scalar
from jaxrel._core.record import Record, static
from jaxrel._model import integrated
from jaxrel._model.params import Params
from jaxrel._model.support import Support
from jaxrel._numerics import trapezoid
from jaxrel._numerics.roots import implicit, solve_increasing, with_slope
from jaxrel._numerics.special import eps, finite_or, log1mexp, log1mexp_of_log, log_huge, log_sum_exp, nan_unless

Curve = Callable[[Array, Params], Array]
CURVES = ("log_pdf", "log_hazard", "log_cdf", "log_reliability", "log_cumulative_hazard")
_DEFINING = ("log_reliability", "log_cumulative_hazard", "log_cdf", "cdf", "reliability")


def _within_support(before: float, beyond: float) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Give a curve these values before the start of a bounded support, and from its end on."""

    def wrap(curve: Callable[..., Array]) -> Callable[..., Array]:
        def bounded(self: "Curves", t: Array, params: Params) -> Array:
            if not self.is_bounded:
                return curve(self, t, params)
            early, late, inside = self.support(params).inside(t)
            value = jnp.where(late, beyond, curve(self._replace(is_bounded=False), inside, params))
            return value if early is False else jnp.where(early, before, value)

        return bounded

    return wrap


class End(Record):
    """The end of a support: the name of a parameter, or a number."""

    at: str | float = static()

    def __call__(self, params: Params) -> Real:
        return params[self.at] if isinstance(self.at, str) else self.at


class Curves(Record):
    """Each curve is the one that was given, or else comes from the given one that keeps most digits."""

    given: dict[str, Any]
    is_bounded: bool = static(default=False)
    """Whether times outside the support, whose ``start`` or ``end`` is then given, are still to be set apart."""
    has_several_modes: bool = static(default=False)
    """Whether a density that must be integrated may have mass beyond a valley."""

    def support(self, params: Params) -> Support:
        return Support(*(self.given[name](params) if name in self.given else None for name in ("start", "end")))

    def end(self, params: Params) -> Scalar:
        """Where the support ends."""
        return self.given["end"](params) if "end" in self.given else math.inf

    @property
    def exact_tail(self) -> bool:
        """Whether R(t) is more accurate than 1 - F(t)."""
        return not self.given.keys() & {"cdf", "log_cdf"} or bool(
            self.given.keys() & {"log_reliability", "log_cumulative_hazard"}
        )

    @_within_support(0.0, -math.inf)
    def log_reliability(self, t: Array, params: Params) -> Array:
        if given := self.given.get("log_reliability"):
            return given(t, params)
        if given := self.given.get("log_cumulative_hazard"):
            return -jnp.exp(given(t, params))
        if given := self.given.get("log_cdf"):
            return log1mexp(-given(t, params))
        if given := self.given.get("reliability"):
            return fast.log(given(t, params))
        return fast.log1p(-self.given["cdf"](t, params)) if "cdf" in self.given else self._integrated(t, params)[1]

    def _density(self, params: Params) -> integrated.Density:
        support, given = self.support(params), self.given["log_pdf"]
        if hasattr(given, "from_log"):
            ends_at_one = isinstance(support.end, float) and support.end == 1
            return integrated.Density(lambda log_t: given.from_log(log_t, params), support, ends_at_one)
        return integrated.Density(lambda log_t: given(jnp.exp(log_t), params), support)

    def _integrated(self, t: Array, params: Params) -> Pair:
        log_tails = integrated.log_tails_of_several_modes if self.has_several_modes else integrated.log_tails
        return log_tails(self._density(params), jnp.asarray(t, float))

    @_within_support(1.0, 0.0)
    def reliability(self, t: Array, params: Params) -> Array:
        given = self.given.get("reliability")
        return given(t, params) if given else jnp.exp(self.log_reliability(t, params))

    @_within_support(-math.inf, 0.0)
    def log_cdf(self, t: Array, params: Params) -> Array:
        if given := self.given.get("log_cdf"):
            return given(t, params)
        if given := self.given.get("log_cumulative_hazard"):
            return log1mexp_of_log(given(t, params))
        if given := self.given.get("log_reliability"):
            return log1mexp(-given(t, params))
        if given := self.given.get("reliability"):
            return fast.log1p(-given(t, params))
        if "cdf" not in self.given:
            return self._integrated(t, params)[0]
        # A cdf that has rounded to 0 must not spoil the slope of a sum that it is part of.
        cdf = self.given["cdf"](t, params)
        return jnp.where(cdf == 0, -math.inf, fast.log(jnp.where(cdf == 0, 1.0, cdf)))

    @_within_support(-math.inf, math.inf)
    def log_cumulative_hazard(self, t: Array, params: Params) -> Array:
        if given := self.given.get("log_cumulative_hazard"):
            return given(t, params)
        if self.defining_curve:
            early, late = self.log_cdf(t, params), self.log_reliability(t, params)
        else:
            early, late = self._integrated(t, params)
        tiny = early < math.log(eps())
        return jnp.where(tiny, early, jnp.log(jnp.where(tiny, 1.0, -late)))

    @_within_support(-math.inf, math.inf)
    def log_hazard(self, t: Array, params: Params) -> Array:
        if given := self.given.get("log_hazard"):
            return given(t, params)
        if given := self.given.get("log_pdf"):
            return given(t, params) - self.log_reliability(t, params)
        if "cdf" in self.given and not self.exact_tail:
            # Where 1 - exp(-x) has rounded to 0, its slope is still right.
            return self.log_pdf(t, params) - self.log_reliability(t, params)
        value, slope = with_slope(lambda time: self.log_cumulative_hazard(time, params))(jnp.asarray(t))
        return value + fast.log(slope)

    @_within_support(-math.inf, -math.inf)
    def log_pdf(self, t: Array, params: Params) -> Array:
        if given := self.given.get("log_pdf"):
            return given(t, params)
        if "cdf" in self.given and not (self.exact_tail or "log_hazard" in self.given):
            return fast.log(with_slope(lambda time: self.given["cdf"](time, params))(jnp.asarray(t))[1])
        return self.log_hazard(t, params) + self.log_reliability(t, params)

    @property
    def defining_curve(self) -> Curve | None:
        """The given curve from which R(t) follows. Without one, R(t) is an integral of the density."""
        return next((self.given[name] for name in _DEFINING if name in self.given), None)

    def has_digits(self, times: Array, params: Params) -> Array:
        """Whether the given curve still rises as its slope says, just below these times.

        A formula such as (exp(b t) - 1) / b turns to steps and then to 0 for a tiny b, while its
        derivative stays right. The two together give a likelihood that is far too high.
        """
        if (given := self.defining_curve) is None:
            # The integral of a density checks itself.
            return jnp.array(True)
        pairs = times * (0.9993 - eps() ** (1 / 3) * np.array([[1.0], [0.0]]))
        # As a last axis of a batch, the pair would stop XLA from vectorising.
        values, slopes = lax.map(with_slope(lambda t: given(t, params)), pairs)
        rise = (slopes[0] + slopes[1]) / 2 * (pairs[1] - pairs[0])
        allowed = 0.25 * jnp.abs(rise) + 64 * eps() * jnp.maximum(jnp.abs(values[1]), 1.0)
        return ~jnp.any(jnp.abs(values[1] - values[0] - rise) > allowed)

    def log_time(self, log_level: Array, params: Params) -> Array:
        """The inverse of `log_cumulative_hazard`."""
        if given := self.given.get("log_time"):
            return given(log_level, params)
        if given := self.given.get("quantile"):
            return jnp.log(given(jnp.minimum(-jnp.expm1(-jnp.exp(log_level)), 1 - eps() / 2), params))
        leaves, structure = jax.tree.flatten((log_level, dict(params), params.logs))

        def invert(*scalars: Array) -> Array:
            level, values, logs = jax.tree.unflatten(structure, scalars)
            return _invert((self, level, values, logs), lax.stop_gradient(self._start(level, Params(values, logs))))

        return jnp.vectorize(invert)(*leaves)

    def _start(self, log_level: Array, params: Params) -> Array:
        """Where the search for a log t begins. If each of its steps is an integral, a rough answer saves most."""
        if self.defining_curve:
            return jnp.zeros(())
        return integrated.rough_log_time(self._density(params), log_level)

    def log_mean(self, params: Params) -> Array:
        given = self.given.get("log_mean")
        return given(params) if given else _log_mean_by_quadrature(self, params)


def _residual(log_t: Array, inputs: tuple[Curves, Scalar, Mapping[str, Scalar], Mapping[str, Scalar]]) -> Array:
    curves, level, values, logs = inputs
    if exact := _from_log_time(curves):
        return exact(log_t, Params(values, logs)) - level
    return curves.log_cumulative_hazard(jnp.exp(log_t), Params(values, logs)) - level


def _from_log_time(curves: Curves) -> Curve | None:
    """log H as a function of log t, if there is one. It has a value at times that are too large to represent."""
    return None if curves.is_bounded else getattr(curves.given.get("log_cumulative_hazard"), "from_log", None)


def _invert(inputs: Any, start: Array) -> Array:
    detached, in_logs = lax.stop_gradient(inputs), _from_log_time(inputs[0])
    edge = 0.1 / eps() if in_logs else log_huge()

    def gap(log_t: Array) -> Array:
        # At a time that is too large or too small to represent, no value means that the root is out of reach.
        value, size = _residual(log_t, detached), jnp.abs(log_t)
        return jnp.where((size > edge) | (jnp.isnan(value) & (size > log_huge())), log_t * jnp.inf, value)

    def with_known_slope(log_t: Array) -> Pair:
        """The slope of log H in log t is t f / (R H), which spares differentiating an integral."""
        (curves, level, values, logs), value = detached, gap(log_t)
        log_pdf = curves.log_pdf(jnp.exp(log_t), Params(values, logs))
        return value, jnp.exp(log_t + log_pdf + jnp.exp(value + level) - (value + level))

    value_and_slope = with_slope(gap) if inputs[0].defining_curve else with_known_slope
    root = implicit(_residual, solve_increasing(value_and_slope, start, 1.0), inputs)
    found = lax.stop_gradient(root)
    lost = jnp.abs(found) >= log_huge() - 1
    if in_logs:
        # A search also ends where the formula overflows, and then it has no value just beyond.
        lost &= ~jnp.isfinite(gap(1.01 * found))
    return jnp.where(lost, found * jnp.inf, root)


def _log_mean_by_quadrature(curves: Curves, params: Params) -> Array:
    """The logarithm of the integral of R(t): inf if its tail does not decay, NaN if it is rough or partly unknown."""
    quartiles = lax.stop_gradient(curves.log_time(jnp.log(-jnp.log(jnp.array([0.75, 0.5, 0.25]))), params))
    support, (u, steps), middle = curves.support(params), trapezoid.on_the_line(-9.0, 9.0, 577), quartiles[1]
    if curves.is_bounded:
        quartiles = lax.stop_gradient(support.coordinate(jnp.exp(quartiles)))
    spread = jnp.fmin(quartiles[2] - quartiles[0], 1.0)
    log_t, log_slope = support.log_time(finite_or(quartiles[1], 0.0) + spread * u)
    log_step = log_slope + jnp.log(spread * steps)

    def log_reliability(keep: Array) -> Array:
        return curves.log_reliability(jnp.exp(jnp.where(keep, log_t, middle)), params)

    inside = jnp.abs(log_slope) < log_huge()
    survival = lax.stop_gradient(log_reliability(inside))
    known = inside & (survival > (-math.inf if curves.exact_tail else math.log(100 * eps())))
    # A reliability that is down to its rounding error and has stopped falling is not a heavy tail.
    stalled = inside & (survival < math.log(100 * eps())) & (jnp.append(jnp.diff(survival), -1.0) > -1e-6)
    known &= jnp.cumsum(stalled & jnp.append(inside[1:], False)) == 0
    # Where R(t) is smaller still, a term adds nothing to the sum, but its derivative may overflow.
    used, terms = known & (survival > -4 * log_huge()), log_t + survival
    total = log_sum_exp(log_reliability(used) + log_step, used * 1.0)
    rough = trapezoid.is_rough(jnp.where(used, jnp.exp(survival + log_step - total), 0.0))
    if support.start is not None:
        total = jnp.log(support.start + jnp.exp(total))

    last = u.size - 1 - jnp.argmax(known[::-1])
    # Where R(t) has no value, it is at most what it last was.
    blank = inside & jnp.isnan(survival) & ((np.arange(u.size) < last) | support.ends)
    at_most = log_step + lax.cummin(jnp.where(known, survival, 0.0))
    negligible = total + math.log(eps()) / 2.5
    unknown = (log_sum_exp(lax.stop_gradient(at_most), blank * 1.0) > negligible) | jnp.isnan(middle)
    # Beyond the last usable node the tail is a power of t, or else negligible.
    slope = (terms[last] - terms[last - 1]) / (log_t[last] - log_t[last - 1])
    cut_short = terms[last] - jnp.log(jnp.abs(slope)) > negligible
    vanished = curves.exact_tail & (survival[jnp.minimum(last + 1, u.size - 1)] == -math.inf)
    total = nan_unless(~rough, total)
    with_tail = jnp.where(slope > -1e-9, jnp.inf, jnp.where(cut_short & ~vanished, jnp.nan, total))
    return jnp.where(unknown, jnp.nan, jnp.where(support.ends, total, with_tail))
