"""Distances between a complete sample and a distribution, and the estimators that minimise them.

With F and R at the i-th of n ordered failures, and m = (i - 1/2) / n:

======================  ==========================================
Cramer-von Mises        1 / (12 n) + sum (F - m)^2
Anderson-Darling        -n - 2 sum (m log F + (1 - m) log R)
Its right-tail version  n / 2 - 2 sum (F + (1 - m) log R)
Percentile              sum (t - quantile(i / (n + 1)))^2
======================  ==========================================
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Scalar
from jaxrel._core.checks import check_choice
from jaxrel._core.record import is_concrete, static
from jaxrel._data.conditions import CAUSE
from jaxrel._data.life_data import LifeData
from jaxrel._inference.classical.criteria.ordering import Ordered, check_replicated, if_trusted, ordered
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._seam.criterion import Criterion, Objective

_TITLES = {
    "cvm": "minimum Cramer-von Mises distance",
    "ad": "minimum Anderson-Darling distance",
    "right-ad": "minimum right-tail Anderson-Darling distance",
    "percentile": "the percentile method",
}
KINDS = tuple(_TITLES)


class Ranks(NamedTuple):
    """Rows of failures in order. Each stands for ``count`` tied ones, in a sample of ``size``."""

    count: Array  # type: ignore[assignment]
    size: Array
    middle: Array
    """The mean of m over a row's failures."""

    @classmethod
    def of(cls, rows: Ordered) -> "Ranks":
        """Within each set of conditions."""
        count = lax.stop_gradient(rows.count)
        so_far = rows.running_sum(count)
        size = jnp.maximum(so_far + rows.reversed().running_sum(count[::-1])[::-1] - count, 1.0)
        return cls(count, size, (so_far - count / 2) / size)

    def total(self, terms: Scalar) -> Array:
        return jnp.sum(self.count * jnp.where(self.count > 0, terms, 0.0))

    def kolmogorov_smirnov(self, cdf: Array) -> Array:
        return jnp.max(jnp.where(self.count > 0, jnp.abs(cdf - self.middle) + self.count / (2 * self.size), 0.0))

    def cramer_von_mises(self, cdf: Array) -> Array:
        return self.total((cdf - self.middle) ** 2 + (self.count / self.size) ** 2 / 12)

    def anderson_darling(self, log_cdf: Array, log_reliability: Array) -> Array:
        return self.total(-1 - 2 * (self.middle * log_cdf + (1 - self.middle) * log_reliability))

    def right_tail(self, log_reliability: Array) -> Array:
        return self.total(0.5 + 2 * jnp.expm1(log_reliability) - 2 * (1 - self.middle) * log_reliability)


def is_censored(data: LifeData) -> bool:
    """Whether they may hold anything but timed failures of units that were watched from new."""
    others = [rows.count for rows in data.blocks[1:] if rows.size]
    return bool(others) and not (is_concrete(others) and not any(np.any(np.asarray(count)) for count in others))


def ordered_failures(model: FullModel, data: LifeData) -> tuple[Ordered, Ranks]:
    """Padding takes the time of a real failure, at which the curves have values."""
    rows = ordered(model, data, ("exact",))
    return rows._replace(time=jnp.where(rows.count > 0, rows.time, rows.time[0])), Ranks.of(rows)


class Distance(Criterion):
    kind: str = static()

    intervals = ("bootstrap", "bca", "pivotal", "exact")

    def __post_init__(self) -> None:
        check_choice(self.kind, "kind", KINDS)

    @property
    def title(self) -> str:
        return _TITLES[self.kind]

    def check(self, model: FullModel, data: LifeData) -> None:
        check_replicated(model, data, self.title)
        if is_censored(data):
            raise ValueError(
                f"{self.title} is defined for a complete sample, and these data are censored: use jaxrel.least_squares,"
                " jaxrel.mps or jaxrel.mle"
            )
        if CAUSE in model.accepts:
            raise ValueError(f"{self.title} cannot use the causes of failures: use jaxrel.mle or jaxrel.mps")

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        rows, ranks = ordered_failures(model, data)
        life, time = model.under(rows.conditions), rows.time
        # Each is scaled so that its curvature is like a log-likelihood's, which the search's tolerances assume.
        mean = ranks.total(time) / ranks.total(1.0)
        spread = lax.stop_gradient(jnp.sqrt(ranks.total((time / mean - 1) ** 2) / ranks.total(1.0) + 1e-12) * mean)
        share = jnp.where(rows.count > 0, (ranks.middle * ranks.size + 0.5) / (ranks.size + 1), 0.5)

        def distance(params: Params) -> Array:
            if self.kind == "percentile":
                return ranks.total(((time - life.time_at(-jnp.log1p(-share), params)) / spread) ** 2)
            log_reliability = life.curve("log_reliability", time, params)
            if self.kind == "ad":
                return ranks.anderson_darling(life.curve("log_cdf", time, params), log_reliability)
            if self.kind == "cvm":
                return 4 * ranks.cramer_von_mises(-jnp.expm1(log_reliability))
            return 2 * ranks.right_tail(log_reliability)

        # Tied failures have different quantiles, so that method needs each in a row of its own.
        applies = jnp.all(rows.count <= 1) | (self.kind != "percentile")
        return lambda params: if_trusted(-distance(params), model, life, time, params), applies
