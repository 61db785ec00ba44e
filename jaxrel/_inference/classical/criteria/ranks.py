"""Median-rank regression, and the Weibull's shape corrected for a small sample. Each has a formula."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc
from jax.scipy.stats import beta

from jaxrel._core.checks import check_choice
from jaxrel._core.record import static
from jaxrel._core.status import Status, flag, worst
from jaxrel._data.life_data import LifeData
from jaxrel._inference.classical.criteria.ordering import check_replicated, ordered
from jaxrel._inference.classical.optimum import find_optimum
from jaxrel._model import location_scale
from jaxrel._model.full import FullModel
from jaxrel._model.location_scale import Line
from jaxrel._model.params import Params
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.surface import Observed

_INTERVALS = ("pivotal", "bootstrap", "exact")


def _check_timed(model: FullModel, data: LifeData, title: str) -> None:
    location_scale.check_applies(model, title)
    check_replicated(model, data, title)
    if data.left.size or data.lower.size:
        raise ValueError(f"{title} needs failures that are timed exactly: use jaxrel.mle")


def _median_of_beta(rank: Array, size: Array) -> Array:
    """The median of the rank-th of so many uniforms, by Newton's method from Kerman's (2011) approximation."""

    def step(_: int, p: Array) -> Array:
        return p - (betainc(rank, size + 1 - rank, p) - 0.5) / beta.pdf(p, rank, size + 1 - rank)

    return lax.fori_loop(0, 3, step, (rank - 1 / 3) / (size + 1 / 3))


class RankRegression(Criterion):
    direction: str = static()
    positions: str = static()

    direct, intervals = True, _INTERVALS

    def __post_init__(self) -> None:
        check_choice(self.direction, "direction", ("x", "y"))
        check_choice(self.positions, "positions", ("benard", "exact"))

    @property
    def title(self) -> str:
        return f"rank regression on {self.direction}"

    def check(self, model: FullModel, data: LifeData) -> None:
        _check_timed(model, data, self.title)

    def points(self, model: FullModel, data: LifeData) -> tuple[Array, Array, Array]:
        """Each row's time, its median rank, and its failures. Suspensions adjust the ranks by Johnson's (1964) rule."""
        rows = ordered(model, data, ("exact", "right"))
        failed = jnp.where(rows.source < data.exact.size, rows.count, 0.0)
        at_risk, size = jnp.cumsum(rows.count[::-1])[::-1], jnp.sum(rows.count)
        ranks = jnp.maximum((size + 1) * -jnp.expm1(jnp.cumsum(jnp.log1p(-failed / (at_risk + 1)))), 1.0)
        shares = (ranks - 0.3) / (size + 0.4) if self.positions == "benard" else _median_of_beta(ranks, size)
        return rows.time, shares, failed

    def _line(self, model: FullModel, data: LifeData) -> tuple[Params, Line, Array, Array]:
        """A standard member of the family, the line from it to the data, r squared, and the failures in each row."""
        (time, shares, weights), standard = self.points(model, data), model.unbounded(jnp.zeros(len(model.free)))
        x, y = jnp.log(time), location_scale.log_times(model, standard, jnp.log(-jnp.log1p(-shares)))
        centres = jnp.average(x, weights=weights), jnp.average(y, weights=weights)
        x, y = x - centres[0], y - centres[1]
        has_slope = len(model.free) > 1
        if not has_slope:
            # With only a scale to find, the paper has plain time, and the line goes through the origin.
            x, y = jnp.exp(x), jnp.exp(y)
        xx, xy, yy = (jnp.sum(jnp.where(weights > 0, weights * z, 0.0)) for z in (x * x, x * y, y * y))
        slope = xy / yy if self.direction == "x" else xx / xy
        if has_slope:
            return standard, Line(centres[0] - slope * centres[1], slope), xy**2 / (xx * yy), weights
        return standard, Line(centres[0] - centres[1] + jnp.log(slope), jnp.ones(())), xy**2 / (xx * yy), weights

    def r_squared(self, model: FullModel, data: LifeData) -> Array:
        return self._line(model.identified(), data)[2]

    def estimate(self, model: FullModel, data: LifeData) -> tuple[Array, Array]:
        standard, line, _, failures = self._line(model := model.identified(), data)
        params, is_member = location_scale.moved(model, standard, line)
        code = worst(
            flag(jnp.any(failures > 1) | ~jnp.asarray(data.is_valid), Status.INVALID_INPUT),
            flag(~location_scale.is_closed(model, standard), Status.NO_PIVOT),
            flag(~(jnp.sum(failures) >= len(model.free)) | ~(line.slope > 1e-12), Status.TOO_FEW_FAILURES),
            flag(~is_member, Status.NOT_REPRESENTABLE),
        )
        return jnp.stack([params[name] for name in model.free]), code


class CorrectedShape(Criterion):
    """The Weibull's MLE, with its shape multiplied by Ross's (1994, 1996) factor. The scale stays as it was."""

    direct, intervals = True, _INTERVALS

    @property
    def title(self) -> str:
        return "maximum likelihood with a corrected shape"

    def check(self, model: FullModel, data: LifeData) -> None:
        if not (model.plain_family and model.name == "weibull" and model.free == ("shape", "scale")):
            raise ValueError(f"the correction of the shape is for families.weibull with both parameters, not {model!r}")
        _check_timed(model, data, "the correction of the shape")

    def estimate(self, model: FullModel, data: LifeData) -> tuple[Array, Array]:
        observed, failures, units = Observed(model, data), data.failures, data.units - data.unused
        params = observed.params((optimum := find_optimum(observed)).x)
        censored = 1 / (1 + 1.37 / (failures - 1.92) * jnp.sqrt(units / failures))
        factor = jnp.where(failures < units, censored, (units - 2) / (units - 0.68))
        code = worst(optimum.code, flag(failures < 3, Status.TOO_FEW_FAILURES))
        return jnp.stack([factor * params["shape"], params["scale"]]), code
