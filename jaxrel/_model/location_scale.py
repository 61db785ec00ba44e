"""Families in which log time has a location and a scale, as it has in the Weibull. They are told by their quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps

_LEVELS = np.array([-1.5, 0.3, -3.0, 1.2])
"""Values of log H. The times at the first two settle the parameters, and the others test the family."""
_STEPS = 10


class Line(NamedTuple):
    """It takes a log time y to shift + slope y."""

    shift: Array
    slope: Array


def check_applies(model: FullModel, user: str) -> None:
    if not model.lives or model.accepts or model.is_discrete or len(model.identified().free) > 2:
        raise ValueError(f"{user} needs one family with a location and a scale in log time, which {model!r} is not")


def log_times(model: FullModel, params: Params, levels: Array | None = None) -> Array:
    return model.under({}).curve("log_time", jnp.asarray(_LEVELS) if levels is None else levels, params)


def line_between(model: FullModel, first: Params, second: Params) -> Line:
    """The one that takes the lives of the first distribution to those of the second."""
    ours, theirs = log_times(model, first), log_times(model, second)
    slope = (theirs[1] - theirs[0]) / (ours[1] - ours[0])
    return Line(theirs[0] - slope * ours[0], slope)


def moved(model: FullModel, params: Params, line: Line) -> tuple[Params, Array]:
    """The parameters of the lives that a line makes of these, and whether the identified model has such a member."""
    wanted, size = line.shift + line.slope * log_times(model, params), len(model.free)

    def gaps(u: Array) -> Array:
        found = log_times(model, model.unbounded(u))
        return jnp.stack([found[0] - wanted[0], jnp.log((found[1] - found[0]) / (wanted[1] - wanted[0]))])[:size]

    def step(u: Array, _: None) -> tuple[Array, None]:
        gap, slopes = gaps(u), jax.jacfwd(gaps)(u)
        if size == 1:
            return u - gap / slopes[0], None
        (a, b), (c, d) = slopes
        return u - jnp.stack([d * gap[0] - b * gap[1], a * gap[1] - c * gap[0]]) / (a * d - b * c), None

    start = jnp.stack([model.ranges[name].locate(params, name) for name in model.free])
    found = model.unbounded(lax.scan(step, start, length=_STEPS)[0])
    allowed = eps() ** 0.45 * (wanted[1] - wanted[0]) + 100 * eps() * jnp.abs(wanted)
    return found, jnp.all(jnp.abs(log_times(model, found) - wanted) < allowed)


def is_closed(model: FullModel, params: Params) -> Array:
    """Whether a change of the unit, and with two parameters a power of time, stays within the family."""
    first, second = log_times(model, params)[:2]
    slope = 1.2 if len(model.free) > 1 else 1.0
    return moved(model, params, Line((1 - slope) * first + 0.3 * (second - first), jnp.asarray(slope)))[1]
