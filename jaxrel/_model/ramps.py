"""The lifetime of a unit whose stress changes continuously."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._data import conditions as settings
from jaxrel._data.conditions import Conditions
from jaxrel._model.lifetime import Derived, Lifetime, inverted
from jaxrel._model.params import Params
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, nan_unless

_POINTS = np.linspace(-3.5, 3.0, 53)
Under = Callable[[Conditions], Lifetime]


def _log_integral(conditions: Conditions, t: Array, log_rate: Callable[[Array], Array]) -> Array:
    """Of a rate from 0 to t, by the tanh-sinh rule between the times at which a stress turns."""
    rule = trapezoid.on_the_interval(trapezoid.Rule(np.pi * np.sinh(_POINTS), 0.125 * np.pi * np.cosh(_POINTS)))
    t = jnp.broadcast_to(t, np.broadcast_shapes(np.shape(t), settings.shape_of(conditions)))
    ends = jnp.stack([0 * t, *(jnp.minimum(turn, t) for turn in settings.turns(conditions)), t])
    starts, lengths = ends[:-1], jnp.diff(ends, axis=0)
    logs = jax.vmap(lambda share: jax.vmap(log_rate)(starts + lengths * share))(rule.points)
    weights = jnp.reshape(rule.weights, (-1, *[1] * lengths.ndim)) * lengths
    highest = jax.lax.stop_gradient(jnp.max(logs, axis=(0, 1)))
    return highest + jnp.log(jnp.sum(weights * jnp.exp(logs - highest), axis=(0, 1)))


def by_exposure(conditions: Conditions, under: Under) -> Lifetime:
    """Cumulative exposure, for a stress that changes only the scale of time. For any other its curves are NaN."""

    def log_life(t: Array, level: float, params: Params) -> Array:
        return under(settings.at_time(conditions, t)).curves.log_time(jnp.full(np.shape(t), level), params)

    def aged(t: Array, params: Params) -> tuple[Lifetime, Array]:
        """The lifetime under the stress at t, and the age at which a unit there would be as worn."""
        now = log_life(t, 0.0, params)
        change = log_life(t, -2.0, params) - now - log_life(t / 8, -2.0, params) + log_life(t / 8, 0.0, params)
        age = jnp.exp(now + _log_integral(conditions, t, lambda u: -log_life(u, 0.0, params)))
        return under(settings.at_time(conditions, t)), nan_unless(jnp.abs(change) < eps() ** 0.5 * (1 + abs(now)), age)

    def curve(name: str) -> Callable[[Array, Params], Array]:
        def evaluate(t: Array, params: Params) -> Array:
            life, age = aged(t, params)
            return life.curve(name, age, params)

        return evaluate

    return _derived(conditions, under, curve("log_cumulative_hazard"), curve("log_hazard"))


def by_hazard(conditions: Conditions, under: Under) -> Lifetime:
    """The tampered failure rate: a unit has the hazard of one that has always been under its present stress."""

    def log_hazard(t: Array, params: Params) -> Array:
        return under(settings.at_time(conditions, t)).curve("log_hazard", t, params)

    def log_cumulative_hazard(t: Array, params: Params) -> Array:
        return _log_integral(conditions, t, lambda u: log_hazard(u, params))

    return _derived(conditions, under, log_cumulative_hazard, log_hazard)


def _derived(conditions: Conditions, under: Under, level: Callable[..., Array], rate: Callable[..., Array]) -> Lifetime:
    turns = settings.turns(conditions)
    first = under(settings.at_time(conditions, turns[0]))
    log_time = inverted(level, first.curves.log_time)
    return Derived([first], first.has_digits, turns, log_cumulative_hazard=level, log_hazard=rate, log_time=log_time)
