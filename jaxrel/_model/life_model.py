"""What models of life data share: their likelihood by rows, and their curves as the user evaluates them."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile import fast
from jaxrel._core.arrays import Data, Real
from jaxrel._core.record import as_floats, internal, is_concrete, show
from jaxrel._core.status import Status, warn
from jaxrel._data.conditions import CAUSE, PART, Conditions, only
from jaxrel._data.life_data import LifeData, check_single, every_condition
from jaxrel._model.full import FullModel
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Model, check_model
from jaxrel._model.params import Names, Params, ParamValues
from jaxrel._model.pointwise import pointwise
from jaxrel._model.support import NEGLIGIBLE_MASS
from jaxrel._numerics.special import earliest_time


class PartsWithoutFailures(NamedTuple):
    parameters: Names
    """The free ones that only those parts have."""
    rest: LifeData
    """The data of the other parts."""


class LifeModel(FullModel):
    """A model whose data are `LifeData`. It has curves if it needs no conditions."""

    def log_likelihood(self, data: LifeData, params: ParamValues) -> Array:
        model = self.traced().for_data(data)
        return pointwise(model, data, model.checked(params))

    def initial(self, data: LifeData) -> list[dict[str, Array]]:
        model = self.traced().for_data(data).bound(data)
        return [{name: start[name] for name in model.free} for start in model.likelihood(data).starts()]

    @property
    def life(self) -> Self:
        return self

    @property
    def lives(self) -> Self:
        return self

    def read_data(self, data: Data) -> LifeData:
        check_single(data)
        return data

    def traced_for(self, data: Data) -> Self:
        check_single(data)
        return self

    def for_data(self, data: LifeData) -> Self:
        return self.resolved_for_data(every_condition(self.read_data(data)))

    @property
    @internal
    def is_mixed(self) -> bool:
        """Whether the traced model is or holds a mixture. To any other, ``part`` is a covariate like the rest."""
        return PART in self.accepts and PART not in self.needs

    @internal
    def resolved_for_data(self, conditions: Conditions) -> Self:
        """A unit's part of a mixture is never observed, so in data ``part`` can only be a covariate."""
        warn_of_pooling(self, conditions)
        return self.resolved({name: x for name, x in conditions.items() if name != PART or not self.is_mixed})

    @internal
    def with_causes(self, key: Array, data: LifeData, params: Params) -> LifeData:
        """Simulated data, with a cause drawn for each failure if the model has any."""
        return data

    @internal
    def without_failures(self, data: Data) -> PartsWithoutFailures | None:
        """The parts of a model to which known data give no failure, if the others can be fitted without them."""
        return None

    def _alone(self) -> Lifetime:
        return self.traced().resolved({}).under({})

    def log_pdf(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """log f(t). Here and below, ``t`` broadcasts against the free parameters in ``params``."""
        return self._evaluate("log_pdf", t, params)

    def log_cdf(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """log F(t)."""
        return self._evaluate("log_cdf", t, params)

    def log_reliability(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """log R(t)."""
        return self._evaluate("log_reliability", t, params)

    def log_hazard(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """log h(t)."""
        return self._evaluate("log_hazard", t, params)

    def pdf(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """The density f(t), which is 0 at t <= 0."""
        return jnp.exp(self.log_pdf(t, params))

    def cdf(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """F(t), the probability of failing by ``t``."""
        return jnp.exp(self.log_cdf(t, params))

    def reliability(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """R(t) = 1 - F(t)."""
        return jnp.exp(self.log_reliability(t, params))

    def hazard(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """h(t) = f(t) / R(t)."""
        return jnp.exp(self.log_hazard(t, params))

    def quantile(self, p: ArrayLike, params: ParamValues | None = None) -> Array:
        """The time by which a fraction ``p`` has failed."""
        p, values = as_floats(p, "p"), self.read(params)
        if is_concrete(p) and not np.all((p >= 0) & (p <= 1)):
            raise ValueError(f"p must be between 0 and 1, got {show(p)}")
        self.warn_below_zero("the quantile", {}, values, np.where(p > 0, p, 1.0) if is_concrete(p) else 1.0)
        return self._alone().quantile_anywhere(p, values)

    @internal
    def warn_below_zero(
        self, subject: str, conditions: Conditions, params: Params, allowed: Real = NEGLIGIBLE_MASS
    ) -> None:
        """Warn if more than the ``allowed`` share of lives lies below 0, at known parameters."""
        model = self.traced()
        if model.findings.reaches_below_zero and is_concrete(dict(params), conditions):
            life = model.resolved(conditions).under(only(conditions, [x for x in model.needs if x != model.lots]))
            mass = jnp.exp(life.curve("log_cdf", jnp.asarray(earliest_time()), params))
            if is_concrete(mass) and np.any(np.asarray(mass) > allowed):
                warn(f"{subject}: {Status.BELOW_ZERO.message}")

    def sample(self, key: Array, params: ParamValues | None = None, shape: tuple[int, ...] = ()) -> Array:
        """Independent lifetimes, with one for each value of a parameter that is an array.

        ``shape`` broadcasts against the parameters. If it cannot, its axes go before theirs, as in NumPyro.
        """
        values = self.read(params)
        shape, own = np.broadcast_shapes(shape), np.broadcast_shapes(*map(np.shape, values.values()))
        self.warn_below_zero("the sample", {}, values)
        fits = all(1 in (a, b) or a == b for a, b in zip(shape[::-1], own[::-1], strict=False))
        return self._alone().time_at(
            standard_exponential(key, np.broadcast_shapes(shape, own) if fits else shape + own), values
        )

    def _evaluate(self, name: str, t: ArrayLike, params: ParamValues | None) -> Array:
        return self._alone().curve_anywhere(name, jnp.asarray(t, dtype=float), self.read(params))


def check_life_model(model: Model, user: str, with_lots: bool = False) -> None:
    """For what reads a family's curves row by row, and so would ignore a likelihood of the user's own, or lots."""
    check_model(model)
    if isinstance(model, FullModel) and model.is_on_real_line:
        raise ValueError(f"{user} needs positive lives, but {model.name} is a distribution on the real line")
    if not (isinstance(model, FullModel) and model.lives):
        raise ValueError(f"{user} needs a family or a model of life data, but {model.name} has a likelihood of its own")
    if model.lots and not with_lots:
        raise ValueError(f"{user} needs independent units, but in {model.name} those of one {model.lots} are alike")


def warn_of_pooling(model: FullModel, conditions: Iterable[str]) -> None:
    names = [name for name in conditions if name not in (CAUSE, model.lots)]
    if names and (model.lives or model.is_on_real_line) and not model.needs:
        warn(f"{model.name} pools the data over {', '.join(names)}. To model them, see jaxrel.models.")


def standard_exponential(key: Array, shape: tuple[int, ...]) -> Array:
    """Exponential draws that are never 0, which would be a failure at time 0."""
    half_step = float(jnp.finfo(jnp.result_type(float)).epsneg)
    return -fast.log(jax.random.uniform(key, shape) + half_step)
