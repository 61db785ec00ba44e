"""The product of spacings, of Cheng and Amin (1983)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrel._core.checks import check_choice
from jaxrel._core.record import static
from jaxrel._data.conditions import CAUSE
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._inference.classical.criteria.ordering import check_replicated, if_trusted, ordered
from jaxrel._model.conditional import lives_by_kind
from jaxrel._model.full import FullModel
from jaxrel._model.likelihood import by_row, weighted
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, log1mexp, log1mexp_of_log
from jaxrel._seam.criterion import Criterion, Objective


class Spacings(Criterion):
    """The likelihood with each density f(x_i) replaced by F(x_i) - F(x_(i-1)), times R at the last failure."""

    ties: str = static()
    intervals = ("wald", "plain", "profile", "bootstrap", "bootstrap-t", "bca", "pivotal", "exact")

    def __post_init__(self) -> None:
        check_choice(self.ties, "ties", ("density", "share"))

    @property
    def title(self) -> str:
        return "maximum spacing"

    def check(self, model: FullModel, data: LifeData) -> None:
        check_replicated(model, data, self.title)

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        if not data.exact.size:
            return model.likelihood(data), jnp.array(True)
        rows = ordered(model, data, ("exact",))
        time, used, life = rows.time, rows.count > 0, model.under(rows.conditions)
        # Between times this close, a difference of F would have lost its digits.
        apart = rows.first | (time - jnp.roll(time, 1) > eps() ** 0.6 * time)
        before, last = jnp.where(rows.first, 0, jnp.arange(time.size) - 1), used & jnp.roll(rows.first, -1)
        if self.ties == "share":
            starts = lax.cummax(jnp.where(apart, jnp.arange(time.size), 0))
            spaced, dense = jnp.zeros(time.size).at[starts].add(rows.count), None
        else:
            spaced, dense = 1.0 * (used & apart), Rows(time, rows.count - (used & apart))
        censored = {kind: own.curves for kind, own in lives_by_kind(model, data).items()}
        # Only a whole likelihood says how causes enter it, so there the densities are taken out again.
        whole = model.likelihood(data) if CAUSE in model.accepts else None

        def objective(params: Params) -> Array:
            level = life.curve("log_cumulative_hazard", time, params)
            hazard, inner = jnp.exp(level), (spaced > 0) & ~rows.first
            log_rise = level + jnp.where(inner, log1mexp(jnp.where(inner, level - level[before], 1.0)), 0.0)
            log_spacing = log1mexp_of_log(log_rise) - jnp.where(inner, hazard[before], 0.0)
            total = weighted(Rows(time, spaced), log_spacing) - weighted(Rows(time, 1.0 * last), hazard)
            if dense is not None or whole:
                log_pdf = life.curve("log_pdf", time, params)
                total += 0.0 if dense is None else weighted(dense, log_pdf)
            if whole:
                return total + whole(params) - weighted(Rows(time, rows.count), log_pdf)
            total += by_row(censored, data, params, ("right", "left", "interval"))
            return if_trusted(total, model, life, time, params)

        return objective, jnp.array(True)
