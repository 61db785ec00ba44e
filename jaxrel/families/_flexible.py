"""Families with as many parameters as the user wants: splines, and a hazard that is constant in pieces."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import ByName, Data, Pair, Values
from jaxrel._core.checks import check_choice
from jaxrel._core.record import as_floats, is_concrete, quoted, static
from jaxrel._core.status import usable
from jaxrel._data.columns import Numbers
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import Family
from jaxrel._model.lifetime import inverted
from jaxrel._model.likelihood import log_moments_of_all
from jaxrel._model.model import Hints
from jaxrel._model.params import REAL, Params, ParamValues
from jaxrel._numerics import normal
from jaxrel._numerics.special import LOG_TWO_PI, log_softplus, nan_unless

Times = tuple[float, ...]


def _times(given: Numbers, name: str, least: int) -> Times:
    times = np.asarray(as_floats(given, name), float)
    if times.ndim != 1 or times.size < least or not np.all((np.diff(times, prepend=0.0) > 0) & (times < np.inf)):
        raise ValueError(f"{name} must be {least} or more times, positive and increasing, not {quoted(given)}")
    return tuple(times.tolist())


def _listed(times: Times) -> str:
    """With all their digits, since a checkpoint knows the family by its name."""
    return ", ".join(repr(time).removesuffix(".0") for time in times)


def _curve(knots: Times, x: Array, params: ParamValues) -> Pair:
    """The spline at the log time x, and its slope. Beyond the last knot it is straight."""
    logs = np.log(knots)
    inside, value, slope = jnp.minimum(x, logs[-1]), jnp.zeros(()), jnp.asarray(params["gamma1"])
    for place, knot in enumerate(logs[1:-1], 2):
        share, own, first = (
            (logs[-1] - knot) / np.ptp(logs),
            jnp.maximum(inside - knot, 0),
            jnp.maximum(inside - logs[0], 0),
        )
        bend = 3 * (own**2 - share * first**2)
        value += params[f"gamma{place}"] * (own**3 - share * first**3 + bend * (x - inside))
        slope += params[f"gamma{place}"] * bend
    return params["gamma0"] + params["gamma1"] * x + value, slope


def _least_slope(knots: Times, params: ParamValues) -> Array:
    """Between two knots the slope is a parabola."""
    least = jnp.asarray(jnp.inf)
    for low, high in zip(logs := np.log(knots).tolist(), logs[1:], strict=False):
        first, middle, last = (_curve(knots, jnp.asarray(x), params)[1] for x in (low, (low + high) / 2, high))
        bend, rise = first - 2 * middle + last, (last - first) / 2
        vertex = jnp.where(bend > abs(rise), middle - rise**2 / (2 * jnp.where(bend > 0, bend, 1.0)), jnp.inf)
        least = functools.reduce(jnp.minimum, (least, first, last, vertex))
    return jax.lax.stop_gradient(least)


_LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "hazard": (lambda s: s, lambda s: s),
    "odds": (log_softplus, jax.nn.log_sigmoid),
    "normal": (
        lambda s: jnp.where(s < -7, normal.log_cdf(s), jnp.log(-normal.log_cdf(-jnp.maximum(s, -7)))),
        lambda s: -(s**2 + LOG_TWO_PI) / 2 - normal.log_cdf(-s),
    ),
}
"""log H, and the logarithm of the slope of H, as functions of the spline."""


class _Spline(Family):
    _knots: Times = static()

    def __init__(self, knots: Times, scale: str) -> None:
        (level, rate), names = _LINKS[scale], [f"gamma{place}" for place in range(len(knots))]

        def log_cumulative_hazard(t: Array, params: Params) -> Array:
            return nan_unless(_least_slope(knots, params) > 0, level(_curve(knots, jnp.log(t), params)[0]))

        def log_hazard(t: Array, params: Params) -> Array:
            value, slope = _curve(knots, jnp.log(t), params)
            return nan_unless(_least_slope(knots, params) > 0, rate(value) + jnp.log(slope / t))

        def log_time(log_h: Array, params: Params) -> Array:
            return inverted(log_cumulative_hazard, lambda *_: jnp.mean(np.log(knots)))(log_h, params)

        def initial(data: LifeData) -> ByName:
            centre, spread = log_moments_of_all(data)
            return dict.fromkeys(names, jnp.zeros(())) | {"gamma0": -centre / spread, "gamma1": 1 / spread}

        super().__init__(
            f"spline([{_listed(knots)}], {scale!r})",
            dict.fromkeys(names, REAL),
            log_cumulative_hazard=log_cumulative_hazard,
            log_hazard=log_hazard,
            log_time=log_time,
            initial=initial,
        )
        self._set(_knots=knots)

    @property
    def hints(self) -> Hints:
        """Its likelihood has no value where the hazard would be negative."""
        return Hints(keeps_digits=True)

    def checked(self, params: ParamValues | None) -> ByName:
        values = super().checked(params)
        if is_concrete(values) and is_concrete(least := _least_slope(self._knots, values)) and np.any(least <= 0):
            raise ValueError(f"at these parameters the hazard of {self.name} is negative for a time")
        return values

    def detail(self, code: int, data: Data, params: ParamValues) -> str:
        if usable(code) or not data.failures:
            return ""
        return "the best spline may have a hazard that goes negative, which is not allowed: try fewer knots"


@functools.cache
def _spline(knots: Times, scale: str) -> Family:
    """Equal families must hold the same functions, or they would not share programs."""
    return _Spline(knots, scale)


def spline(knots: Numbers, scale: str = "hazard") -> Family:
    """Royston and Parmar's (2002) family, in which a natural cubic spline in log time gives the reliability.

    The spline is gamma0 + gamma1 log t, with a further term ``gamma2``, ``gamma3``, ... for each inner knot. With only
    two knots it is the Weibull, the log-logistic or the lognormal. Its hazard must be positive at all times.

    Parameters
    ----------
    knots : times, and not their logarithms. Usual ones are the first and the last failure, and quantiles of the rest.
    scale : the spline is the logarithm of the cumulative ``"hazard"``, or of the ``"odds"`` of having failed, or else
        the ``"normal"`` quantile of that chance.

    Examples
    --------
    >>> spline([10, 100, 1000]).parameters
    ('gamma0', 'gamma1', 'gamma2')
    """
    check_choice(scale, "scale", tuple(_LINKS))
    return _spline(_times(knots, "knots", 2), scale)


class _Piecewise(Family):
    _breaks: Times = static()

    def __init__(self, breaks: Times) -> None:
        names, starts = [f"rate{place + 1}" for place in range(len(breaks) + 1)], (0.0, *breaks)
        widths: Values = np.diff((*starts, np.inf))

        def cumulative(t: Array | float, params: Params) -> Array:
            pieces = zip(names, starts, widths.tolist(), strict=True)
            return sum((params[name] * _within(t - start, width) for name, start, width in pieces), jnp.zeros(()))

        def log_hazard(t: Array, params: Params) -> Array:
            found = params.log(names[0]) + 0 * t
            for name, start in zip(names[1:], breaks, strict=True):
                found = jnp.where(t > start, params.log(name), found)
            return found

        def time(hazard: Array, params: Params) -> Array:
            pieces = zip(names, starts, widths.tolist(), strict=True)
            lengths = (
                _within((hazard - cumulative(start, params)) / params[name], width) for name, start, width in pieces
            )
            return sum(lengths, jnp.zeros(()))

        def log_mean(params: Params) -> Array:
            alive = [*(jnp.exp(-cumulative(start, params)) for start in starts), jnp.zeros(())]
            return jnp.log(sum((alive[i] - alive[i + 1]) / params[name] for i, name in enumerate(names)))

        super().__init__(
            f"piecewise_exponential([{_listed(breaks)}])",
            names,
            log_cumulative_hazard=lambda t, params: jnp.log(cumulative(t, params)),
            log_hazard=log_hazard,
            log_time=lambda log_h, params: jnp.log(time(jnp.exp(log_h), params)),
            log_mean=log_mean,
            initial=lambda data: dict.fromkeys(names, jnp.exp(-log_moments_of_all(data)[0])),
        )
        self._set(_breaks=breaks)

    @property
    def changes(self) -> list[Array]:
        return list(map(jnp.asarray, self._breaks))

    def detail(self, code: int, data: Data, params: ParamValues) -> str:
        return "" if usable(code) or not data.failures else "a piece may have no failure: try fewer breaks"


_piecewise = functools.cache(_Piecewise)


def _within(x: Array | float, width: float) -> Array:
    """x, held between 0 and the width. At either end its slope is that on the left, and not the mean of the two."""
    return jnp.where(x > width, width, jnp.where(x > 0, x, 0.0))


def piecewise_exponential(breaks: Numbers) -> Family:
    """A hazard that is ``rate1`` up to the first of the times ``breaks``, ``rate2`` up to the next, and so on.

    >>> piecewise_exponential([100, 500]).parameters
    ('rate1', 'rate2', 'rate3')
    """
    return _piecewise(_times(breaks, "breaks", 1))
