"""A population of which only a part can fail."""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.keywords import takes_model
from jaxrel._core.record import internal
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows, no_rows
from jaxrel._model.conditional import ConditionalLikelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime, reachable_log_time
from jaxrel._model.model import Hints
from jaxrel._model.params import PROBABILITY, Names, Params, Range
from jaxrel._numerics.special import log1mexp_of_log
from jaxrel.models._composite import Wrapper
from jaxrel.models._mixture import mixed_curves

FRACTION = "fraction"


@takes_model
class Defective(Wrapper):
    """Only the share ``"fraction"`` of the units can ever fail, and those follow the family.

    The mean life is infinite, and so is any quantile beyond the fraction.

    >>> import jaxrel as rel
    >>> Defective(rel.families.weibull).parameters
    ('shape', 'scale', 'fraction')
    """

    def __init__(self, family: LifeModel) -> None:
        self._wrap(family, FRACTION)

    @property
    def name(self) -> str:
        return f"defective {self.base.name}"

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges | {FRACTION: PROBABILITY}

    @property
    @internal
    def data_bound(self) -> Names:
        """A threshold is, but the end of a support is not: the immune units outlive it."""
        return tuple(name for name in self.base.data_bound if name in self.base.hints.boundary_parameters)

    @property
    @internal
    def hints(self) -> Hints:
        """A small fraction and a long life look alike, which makes a ridge."""
        hints = super().hints
        return hints._replace(boundary_parameters=(*hints.boundary_parameters, FRACTION), well_behaved=False)

    def under(self, conditions: Conditions) -> Lifetime:
        base = self.base.under(conditions)

        def log_pdf(t: Array, params: Params) -> Array:
            return params.log(FRACTION) + base.curve("log_pdf", t, params)

        def log_cdf(t: Array, params: Params) -> Array:
            return params.log(FRACTION) + base.curve("log_cdf", t, params)

        def log_survivors(t: Array, params: Params) -> Array:
            return jnp.log(1 - params[FRACTION] + params[FRACTION] * jnp.exp(base.curve("log_reliability", t, params)))

        def log_time(level: Array, params: Params) -> Array:
            log_share = log1mexp_of_log(level) - params.log(FRACTION)
            whole, reached = params[FRACTION] == 1, log_share < 0
            own = jnp.log(-jnp.log1p(-jnp.exp(jnp.where(reached, log_share, -1.0))))
            return jnp.where(reached | whole, reachable_log_time(base, jnp.where(reached, own, level), params), jnp.inf)

        def log_mean(params: Params) -> Array:
            return jnp.where(params[FRACTION] == 1, base.curves.log_mean(params), jnp.inf)

        curves = mixed_curves(log_pdf, log_cdf, log_survivors)
        return Derived([base], base.has_digits, (), log_time=log_time, log_mean=log_mean, **curves)

    def likelihood(self, data: LifeData) -> "_DefectiveLikelihood":
        return _DefectiveLikelihood(self, data)


class _DefectiveLikelihood(ConditionalLikelihood):
    def __init__(self, model: Defective, data: LifeData) -> None:
        """Timed failures go to the base's own likelihood, which may have fast sums."""
        super().__init__(model, data)
        self._timed = None
        if data.exact.size and model.base.hints.well_behaved and model.base.plain_family:
            # A block that is all padding is summed and then discarded, since log(0) has no derivative.
            exact = Rows(data.exact.time, jnp.where(jnp.sum(data.exact.count) > 0, data.exact.count, 1.0))
            self._timed = model.member.likelihood(LifeData(exact, *[no_rows()] * 5, data.unused))  # type: ignore[call-arg,arg-type]
            self._untimed = ConditionalLikelihood(model, data._replace(exact=no_rows()))

    def __call__(self, params: Params) -> Array:
        if self._timed is None:
            return super().__call__(params)
        failures = jnp.sum(self.data.exact.count)
        return failures * params.log(FRACTION) + self._timed(params) * (failures > 0) + self._untimed(params)

    def starts(self) -> list[Params]:
        """As if one unit in six that can fail had not done so yet."""
        data, failures = self.data, jnp.maximum(self.data.failures, 0.5)
        share = jnp.minimum(0.2 * failures / jnp.maximum(data.suspensions, 1.0), 1.0)
        weak = data._replace(
            right=Rows(data.right.time, share * data.right.count), entry=Rows(data.entry.time, 0 * data.entry.count)
        )
        fraction = self.model.fixed.get(FRACTION, jnp.minimum(1.2 * failures / jnp.maximum(data.units, 1.0), 0.9))
        return [start.with_value(FRACTION, fraction) for start in self.model.member.likelihood(weak).starts()]
