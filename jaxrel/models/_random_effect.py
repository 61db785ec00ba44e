"""A normal effect for each lot."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import Pair, Scalar
from jaxrel._core.record import internal, static
from jaxrel._data.conditions import Conditions, only
from jaxrel._data.life_data import LifeData
from jaxrel._model.family import exponent_of
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime, inverted, with_hazard, with_parameters
from jaxrel._model.likelihood import log_moments
from jaxrel._model.model import check_names
from jaxrel._model.params import Params, without_gradients
from jaxrel._numerics.peaked import placed
from jaxrel._numerics.special import LOG_TWO_PI, OFF_CENTRE, eps, log1mexp_of_log, log_huge, log_neg_log1mexp
from jaxrel.models._lots import InLots
from jaxrel.models._regression import HAZARD, Regression, terms_of


class RandomEffect(InLots):
    """Each lot adds a normal effect to one parameter, on its link scale. The effect's deviation is ``"lot.sd"``.

    The effects are integrated out, so the model has only that one further parameter, whose estimate may be 0. A target
    is that of a unit from a new lot, and ``target.at(lot="7")`` that of a tested one. See also `jaxrel.lot_effects`.

    Parameters
    ----------
    model : a family, or a model such as a `Regression`.
    on : the parameter that varies, by default the one that sets the scale of life. ``"hazard"`` makes the effect the
        logarithm of a factor on the hazard.
    by : the covariate that holds each unit's lot, as a label or a number. It also names the new parameter.
    nodes : in each lot's integral. Outside ``jit`` and ``vmap`` it is raised as needed.

    Examples
    --------
    >>> from jaxrel import families
    >>> RandomEffect(families.weibull, on="scale", by="lot").parameters
    ('shape', 'scale', 'lot.sd')
    """

    on: str = static()

    def __init__(self, model: LifeModel, on: str | None = None, by: str = "lot", nodes: int = 41) -> None:
        self._in_lots(model, by, nodes)
        names = [name.removesuffix(".intercept") for name in model.parameters]
        usual = [name for name in ("scale", "mu", "rate", "theta") if name in names]
        if (on := on or next(iter(usual), None)) is None:
            raise ValueError(f"say with on= which parameter of {model.name} varies: it has {', '.join(names)}")
        check_names(model, [on], "there is an effect on the unknown parameter", (*names, HAZARD))
        if on in {*model.data_bound, *model.hints.boundary_parameters, *model.unidentified}:
            raise ValueError(f"{on} cannot vary between lots, since it is an end of the support, closed or a factor")
        self._set(on=on)

    @property
    def name(self) -> str:
        return f"{self.base.name} with a {self.by} effect"

    def _arguments(self) -> str:
        return self._options(f"on={self.on!r}")

    @property
    def spreads(self) -> dict[str, int]:
        return {f"{self.by}.sd": 1}

    @property
    def _moved(self) -> str | None:
        """The parameter that takes the effect, or None if the hazard does."""
        return next((name for name in (self.on, f"{self.on}.intercept") if name in self.base.ranges), None)

    @property
    def _family(self) -> Any:
        return self.base.base if isinstance(self.base, Regression) else self.base

    @internal
    def given(self, conditions: Conditions, effect: Callable[[Params], Any]) -> Lifetime:
        base, name = self.base.under(only(conditions, self.base.accepts)), self._moved
        if name is None:
            return with_hazard(base, lambda params: self.shift(effect(params), params))

        def moved(params: Params) -> Params:
            bounds, shift = self.ranges[name], self.shift(effect(params), params)
            return self.base.derive(bounds.place(params, name, bounds.locate(params, name) + shift)[0])

        return with_parameters(base, moved)

    @property
    def shifted(self) -> str | None:
        return self.on

    def shift(self, z: Array, params: Params) -> Array:
        return params[self.spread] * z

    @internal
    def log_density(self, z: Array, params: Params) -> Array:
        return -(z**2 + LOG_TWO_PI) / 2

    @internal
    def draw(self, key: Array, params: Params) -> Array:
        return jax.random.normal(key)

    @internal
    def scales_hazard(self, steady: bool) -> bool:
        """Whether the effect multiplies the hazard of every row by one factor."""
        exponent, terms = exponent_of(self._family), terms_of(self.base)
        if self._moved is None or not (exponent and exponent.of == "reliability" and exponent.name == self.on):
            return self._moved is None
        return steady and (exponent.power is None or terms.keys() <= {self.on, HAZARD})

    @internal
    def log_factor(self, z: Array, params: Params) -> Array:
        return self._power(params) * self.shift(z, params)

    def _power(self, params: Params) -> Scalar:
        power = self._moved and self._family.exponent.power
        return power(params) if power else 1.0

    @internal
    def usual_deviation(self, pooled: Params, data: LifeData) -> Array:
        """One that would explain a fair share of the pooled data's scatter."""
        return 0.6 / jnp.abs(self._power(pooled)) if self.scales_hazard(True) else 0.5 * log_moments(data)[1]

    @property
    @internal
    def needs_replicates(self) -> bool:
        """Whether one unit in each lot can tell nothing, as when a normal effect is added to a normal log life."""
        return self._family.name == "lognormal" and self.on == "mu" and "sigma" in self.free

    def _of_new_lot(self, conditions: Conditions) -> Lifetime:
        def log_mean_of(function: Callable[..., Array], inputs: Pair | None, params: Params) -> Array:
            """The logarithm of the mean of exp(function(life, inputs, params)) over the effect."""

            def integrand(
                model: RandomEffect, rows: Conditions, inputs: Pair | None, params: Params, z: Array
            ) -> Array:
                return function(model.given(rows, lambda _: z), inputs, params) + model.log_density(z, params)

            given = self, conditions, inputs
            still = functools.partial(integrand, *lax.stop_gradient(given), without_gradients(params))
            rule = placed(still, jax.eval_shape(still, jnp.zeros(())).shape)
            return rule.checked_log_integral(functools.partial(integrand, *given, params), self.nodes)

        def smaller_tail(life: Lifetime, inputs: Pair, params: Params) -> Array:
            level = jnp.minimum(life.curve("log_cumulative_hazard", inputs[0], params), 1e6)
            # Where the cumulative hazard would overflow it goes on linearly, which still shows the way to the mode.
            capped = jnp.minimum(level, log_huge() / 2)
            return jnp.where(inputs[1], log1mexp_of_log(capped), -fast.exp(capped) * (1 + (level - capped)))

        def log_cumulative_hazard(t: Array, params: Params) -> Array:
            early = typical.curve("log_cumulative_hazard", t, params) < math.log(math.log(2)) + OFF_CENTRE
            tail = log_mean_of(smaller_tail, (t, early), params)
            return jnp.where(early, log_neg_log1mexp(jnp.log(-tail)), jnp.log(-tail))

        def log_mean(params: Params) -> Array:
            def of_one(life: Lifetime, _: None, params: Params) -> Array:
                return life.curves.log_mean(params)

            own = typical.curves.log_mean(params)
            return jnp.where(
                diverges(params), jnp.inf, jnp.where(jnp.isfinite(own), log_mean_of(of_one, None, params), own)
            )

        def diverges(params: Params) -> Array:
            """Whether far-off lots add ever more to the mean, though they may be too rare for any rule to reach."""
            still = without_gradients(params)
            deviation = jnp.maximum(still[self.spread], eps() ** 0.35)

            def log_term(shift: Array) -> Array:
                z = shift / deviation
                return self.given(conditions, lambda _: z).curves.log_mean(still) + self.log_density(z, still)

            # A lot's mean may grow like exp(effect) and still have a mean. It takes more to outrun the normal density.
            shifts = -math.log(eps()) * np.array([[-0.5, 0.5], [-1.0, 1.0]])
            far, further = jax.vmap(jax.vmap(log_term))(shifts)
            grows = (further == jnp.inf) | (further > jnp.maximum(4 * far, 0.0) + log_huge())
            return (still[self.spread] >= deviation) & jnp.any(grows, axis=0)

        typical = self.given(conditions, lambda _: 0.0)
        return Derived(
            [typical],
            typical.has_digits,
            (),
            log_cumulative_hazard=log_cumulative_hazard,
            log_pdf=functools.partial(log_mean_of, lambda life, t, params: life.curve("log_pdf", t, params)),
            log_time=inverted(log_cumulative_hazard, typical.curves.log_time),
            log_mean=log_mean,
        )
