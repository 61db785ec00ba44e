"""Lives that are counted: in cycles, demands or whole days."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete
from jaxrel._core.status import StatusCode
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._model.conditional import total
from jaxrel._model.curves import Curve
from jaxrel._model.full import Likelihood
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime
from jaxrel._model.likelihood import log_interval
from jaxrel._model.params import Params, Range
from jaxrel._numerics.special import eps
from jaxrel.models._composite import Wrapper

_TERMS = 200
"""The mean adds this many terms one by one, and the rest by the Euler-Maclaurin formula."""


@takes_model
class Discrete(Wrapper):
    """Lives 1, 2, ... with P(X > x) = R(x), the reliability of ``family``. A suspension at x means that X > x.

    Its ``pdf`` is P(X = x), and its hazard P(X = x) / P(X >= x). It is the outermost model. A quantile is a step
    function of the parameters, so it is no target, and a plan that acts at a failure has no rule for ties.

    >>> from jaxrel import families, mle
    >>> fit = mle(Discrete(families.exponential), LifeData.from_times([1, 2, 3]))
    >>> print(f"{np.exp(-fit.params['rate']):.3f}")
    0.500
    """

    is_outermost = True

    def __init__(self, family: LifeModel) -> None:
        self._wrap(family)
        if family.data_bound:
            raise ValueError(f"Discrete needs a family whose support no parameter bounds, unlike {family.name}")

    @property
    def name(self) -> str:
        return f"discrete {self.base.name}"

    @property
    def ranges(self) -> dict[str, Range]:
        return self.base.ranges

    @property
    def is_discrete(self) -> bool:
        return True

    def check(self, data: LifeData) -> None:
        if is_concrete(data.exact):
            time, count = map(np.asarray, data.exact)
            wrong = time[(count > 0) & (time % 1 != 0)]
            if wrong.size:
                raise ValueError(f"a discrete life must be a whole number, but a failure is at {wrong[0]:g}")

    def under(self, conditions: Conditions) -> Lifetime:
        base = self.base.under(conditions)

        def stepped(name: str) -> Curve:
            return lambda t, params: base.curve_anywhere(name, jnp.floor(t), params)

        def log_pdf(t: Array, params: Params) -> Array:
            later, one = jnp.maximum(jnp.round(t), 2.0), jnp.ones(jnp.shape(t))
            step = log_interval(base.curves, Rows(later - 1, one), Rows(later, one), params)
            return jnp.where(t % 1 == 0, jnp.where(t < 2, base.curve("log_cdf", one, params), step), -jnp.inf)

        def time(hazard: Array, params: Params) -> Array:
            return jnp.maximum(jnp.ceil(base.time_at(hazard, params) * (1 - 8 * eps())), 1.0)

        return Derived(
            [base],
            base.has_digits,
            (),
            log_pdf=log_pdf,
            log_hazard=lambda t, params: log_pdf(t, params) - stepped("log_reliability")(t - 1, params),
            time=time,
            log_time=lambda level, params: jnp.log(time(jnp.exp(level), params)),
            log_mean=lambda params: _log_mean(base, params),
            **{name: stepped(name) for name in ("log_cdf", "log_reliability", "log_cumulative_hazard")},
        )

    def likelihood(self, data: LifeData) -> Likelihood:
        return _DiscreteLikelihood(self, data)


def _log_mean(base: Lifetime, params: Params) -> Array:
    """The continuous mean, plus what rounding up adds in each unit of time: R(x) less the mean of R over (x, x + 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    # In the first unit R may have an infinite slope, so its nodes crowd towards 0.
    powers, starts = np.append(8.0, np.ones(_TERMS - 1))[:, None], np.arange(float(_TERMS))
    u = (nodes + 1) / 2
    inside = base.curve("log_reliability", jnp.asarray(starts[:, None] + u**powers), params)
    area = jnp.sum(weights / 2 * powers * u ** (powers - 1) * jnp.exp(inside))
    ends, last = jnp.exp(base.curve("log_reliability", jnp.asarray(starts + 1), params)), jnp.full((), float(_TERMS))
    added = 1 + jnp.sum(ends) - ends[-1] / 2 + jnp.exp(base.curve("log_pdf", last, params)) / 12 - area
    continuous = base.curves.log_mean(params)
    # R may fall too steeply for the nodes of one unit. It is then soon 0, and its sum is the whole mean.
    is_over = (ends[-1] < eps()) & (continuous < jnp.inf)
    return jnp.where(
        is_over, jnp.log1p(jnp.sum(ends)), jnp.logaddexp(continuous, jnp.log(jnp.where(is_over, 1.0, added)))
    )


class _DiscreteLikelihood(Likelihood):
    def __call__(self, params: Params) -> Array:
        return total(self.model, self.data, params)

    def starts(self) -> list[Params]:
        """As if each failure had come in the middle of its unit of time."""
        exact = Rows(jnp.maximum(self.data.exact.time - 0.5, 0.5), self.data.exact.count)
        return self.model.member.likelihood(self.data._replace(exact=exact)).starts()

    def valid(self) -> Array:
        return super().valid() & jnp.all((self.data.exact.time % 1 == 0) | (self.data.exact.count == 0))

    def flaw(self) -> StatusCode:
        return self.model.member.likelihood(self.data).flaw()
