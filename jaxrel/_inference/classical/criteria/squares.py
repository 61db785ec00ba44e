"""Least squares between the cdf at each failure and its expectation there, after Swain, Venkatraman and Wilson (1988).

With g_j units at risk before the j-th failure, R(X_i) has the mean S_i = prod g_j / (g_j + 1) and the variance
S_i^2 (prod (1 + 1 / (g_j (g_j + 2))) - 1). For a complete sample these give i / (n + 1) and the usual weights.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.programs import program
from jaxrel._core.arrays import Pair
from jaxrel._core.record import is_concrete, static
from jaxrel._data.conditions import CAUSE
from jaxrel._data.life_data import LifeData
from jaxrel._inference.classical.criteria.ordering import Ordered, check_replicated, if_trusted, ordered
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._seam.criterion import Criterion, Objective

_KINDS = ("left", "upper", "exact", "right")
"""At one time, an untimed failure came first and a suspension last."""


class Squares(Criterion):
    weighted: bool = static()
    intervals = ("bootstrap", "bca", "pivotal", "exact")

    @property
    def title(self) -> str:
        return "weighted " * self.weighted + "least squares"

    def check(self, model: FullModel, data: LifeData) -> None:
        check_replicated(model, data, self.title)
        if CAUSE in model.accepts:
            raise ValueError(f"{self.title} cannot use the causes of failures: use jaxrel.mle or jaxrel.mps")
        if (data.left.size or data.lower.size) and is_concrete(model, data) and not _has_ranks(model, data):
            raise ValueError(
                f"{self.title} needs the rank of each timed failure, but an untimed one may have come before or after"
                " another row's time: use jaxrel.mle or jaxrel.mps"
            )

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        rows, kind = _rows(model, data)
        life, (weight, survival) = model.under(rows.conditions), self._goals(rows, kind)
        # Scaled so that its curvature is like a log-likelihood's, which the search's tolerances assume.
        weight *= 4 * jnp.sum(data.exact.count) / jnp.sum(weight)
        time = jnp.where(weight > 0, rows.time, rows.time[jnp.argmax(weight)])

        def objective(params: Params) -> Array:
            gap = jnp.exp(life.curve("log_reliability", time, params)) - survival
            return if_trusted(-jnp.sum(weight * jnp.where(weight > 0, gap, 0.0) ** 2), model, life, time, params)

        return objective, _has_ranks(model, data) if data.left.size or data.lower.size else jnp.array(True)

    def _goals(self, rows: Ordered, kind: Array) -> Pair:
        """Each row's total weight, and the weighted mean of S over its units."""
        at_risk = jnp.maximum(rows.reversed().running_sum(rows.count[::-1])[::-1], 1.0)
        failed, timed = jnp.where(kind < 3, rows.count, 0.0), jnp.where(kind == 2, rows.count, 0.0)

        def log_factors(k: Array) -> Pair:
            """What the first k units of each row add to the two products."""
            return jnp.log1p(-k / (at_risk + 1)), jnp.log1p(k / (at_risk + 2) / (at_risk - k + 1))

        log_survival, log_spread = (rows.running_sum(own) - own for own in log_factors(failed))
        if not self.weighted:
            return timed, jnp.exp(log_survival + log_factors((timed + 1) / 2)[0])

        def add(k: Array, sums: Array) -> Array:
            first, second = log_factors(jnp.minimum(k + 1.0, timed))
            survival = jnp.exp(log_survival + first)
            weight = jnp.where(k < timed, 1 / (survival**2 * jnp.expm1(log_spread + second)), 0.0)
            return sums + jnp.stack([weight, weight * survival])

        weight, total = lax.fori_loop(0, jnp.max(timed).astype(int), add, jnp.zeros((2, timed.size)))
        return weight, total / jnp.where(weight > 0, weight, 1.0)


def _rows(model: FullModel, data: LifeData) -> tuple[Ordered, Array]:
    rows = ordered(model, data, _KINDS)
    kinds = np.repeat(np.arange(4), [getattr(data, kind).size for kind in _KINDS])
    return rows._replace(count=lax.stop_gradient(rows.count)), jnp.asarray(kinds)[rows.source]


@program
def _has_ranks(model: FullModel, data: LifeData) -> Array:
    """Whether no timed failure or suspension lies inside an untimed failure's interval."""
    rows, kind = _rows(model, data)
    lower = jnp.concatenate([jnp.zeros(data.left.size), data.lower.time, jnp.zeros(data.exact.size + data.right.size)])
    place = lax.cummax(jnp.where((kind >= 2) | rows.first, jnp.arange(kind.size), 0))
    return ~jnp.any((kind < 2) & (rows.count > 0) & (kind[place] >= 2) & (rows.time[place] > lower[rows.source]))
