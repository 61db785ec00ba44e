"""Likelihood-ratio tests of a fitted model of life against slightly larger ones.

Near a fit, each row's log H is linear in the parameters. That makes a model like Royston and Parmar's (2002), with the
fit for its offset. It is exact for a Weibull regression, and has the same large-sample theory for any other. A larger
model is then only more columns, so the user's model is evaluated once, whatever is tested.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import ByName, Values, on_host
from jaxrel._data.conditions import Conditions, concatenate, take
from jaxrel._data.life_data import LifeData, conditions_of, named_blocks
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params

_MOST_STEPS = 60


class Columns(NamedTuple):
    """Ways in which the model can move, with a row for each row of the data."""

    level: Values
    """The change in log H."""
    slope: Values
    """The relative change in the slope of log H in time."""

    def beside(self, *others: "Columns") -> "Columns":
        return Columns(*map(np.hstack, zip(self, *others, strict=True)))

    def chosen(self, places: list[int]) -> "Columns":
        return Columns(self.level[:, places], self.slope[:, places])

    def only_in(self, rows: Values) -> "Columns":
        return Columns(self.level * rows[:, None], self.slope * rows[:, None])


class Linearised(NamedTuple):
    kind: Values
    count: Values  # type: ignore[assignment]
    level: Values
    """log H at the fit."""
    conditions: Conditions
    names: tuple[str, ...]
    columns: Columns
    """One for each of the parameters in ``names``."""

    @property
    def is_failure(self) -> Values:
        """For an interval, it is the row of its upper end."""
        return np.isin(self.kind, ("exact", "left", "upper"))

    @property
    def failures(self) -> float:
        return float(self.count @ self.is_failure)


@program_with(static=(3,), small=TABLE)
def _levels(model: FullModel, data: LifeData, values: ByName, names: tuple[str, ...]) -> tuple[Array, Array]:
    """log H and log h in each row, and their derivatives in the coordinates of the named parameters."""

    def at(offsets: Array) -> tuple[Array, Array]:
        params = Params(values)
        for place, name in enumerate(names):
            bounds = model.ranges[name]
            params = bounds.place(params, name, bounds.locate(Params(values), name) + offsets[place])[0]
        params, found = model.derive(params), []
        for kind, rows in named_blocks(data).items():
            if rows.size:
                life = model.under(conditions_of(data, "lower" if kind == "upper" else kind, model.needs))
                found.append(
                    jnp.stack([life.curve(x, rows.time, params) for x in ("log_cumulative_hazard", "log_hazard")])
                )
        return (jnp.hstack(found),) * 2

    slopes, levels = jax.jacfwd(at, has_aux=True)(jnp.zeros(len(names)))
    return levels, slopes


def linearised(model: FullModel, data: LifeData, params: ByName) -> Linearised:
    """A parameter that bounds the support, or that is at an end of its range, is held where it is."""
    values = {name: params[name] for name in model.ranges}
    names = tuple(
        name for name in model.free if name not in model.data_bound and model.ranges[name].contains(values[name])
    )
    levels, (moves, hazard_moves) = (np.asarray(x, float) for x in _levels(model, data, values, names))
    data = on_host(data)
    blocks = {kind: rows for kind, rows in named_blocks(data).items() if rows.size}
    kind = np.repeat(list(blocks), [rows.size for rows in blocks.values()])
    count = np.concatenate([rows.count for rows in blocks.values()]).astype(float)
    # Before a threshold H is 0, whatever the other parameters are.
    level = np.where(kind == "lower", np.maximum(levels[0], -700.0), levels[0])
    kept = (count > 0) & (level > -np.inf)
    own = data.conditions or {}
    conditions = concatenate([own["lower" if kind == "upper" else kind] for kind in blocks]) if own else {}
    columns = Columns(*(np.nan_to_num(x[kept], posinf=0.0, neginf=0.0) for x in (moves, hazard_moves - moves)))
    return Linearised(kind[kept], count[kept], level[kept], take(conditions, kept), names, columns)


def _log_failed(hazard: Values) -> tuple[Values, Values, Values]:
    """log(1 - exp(-H)), and its first two derivatives in H."""
    odds = 1 / np.expm1(np.minimum(hazard, 700.0))
    return np.log(-np.expm1(-hazard)), odds, -odds * (1 + odds)


class _Likelihood:
    """Of the linearised model with these columns, less a constant."""

    def __init__(self, rows: Linearised, columns: Columns) -> None:
        self._rows, self._columns = rows, columns
        self._of = {kind: np.flatnonzero(rows.kind == kind) for kind in ("exact", "lower", "upper")}
        self._exposed = rows.count * (np.isin(rows.kind, ("exact", "right", "lower")) * 1.0 - (rows.kind == "entry"))
        self._ended = rows.count * (1.0 * (rows.kind == "left") - (rows.kind == "cutoff"))
        # A falling H could pay for an entry or a cutoff. Otherwise the failures alone keep it rising.
        is_truncated = np.isin(rows.kind, ("entry", "cutoff")).any()
        self._must_rise = columns.slope if is_truncated else columns.slope[self._of["exact"]]

    def value(self, point: Values) -> float:
        if np.any(self._must_rise @ point <= -1):
            return -np.inf
        (exact, lower, upper), count = self._of.values(), self._rows.count
        moves = self._columns.level @ point
        hazard, ended = np.exp(self._rows.level + moves), self._ended != 0
        total = count[exact] @ (moves[exact] + np.log1p(self._columns.slope[exact] @ point)) - self._exposed @ hazard
        total += self._ended[ended] @ _log_failed(hazard[ended])[0]
        total += count[lower] @ _log_failed(hazard[upper] - hazard[lower])[0]
        return float(total) if np.isfinite(total) else -np.inf

    def derivatives(self, point: Values) -> tuple[Values, Values]:
        (exact, lower, upper), count, (level, slope) = self._of.values(), self._rows.count, self._columns
        hazard, ended = np.exp(self._rows.level + level @ point), self._ended != 0
        # These are the derivatives in each row's log H.
        first, second = -self._exposed * hazard, np.zeros(count.size)
        _, odds, bend = _log_failed(hazard[ended])
        first[ended] += self._ended[ended] * odds * hazard[ended]
        second[ended] += self._ended[ended] * bend * hazard[ended] ** 2
        _, odds, bend = _log_failed(hazard[upper] - hazard[lower])
        first[upper] += count[lower] * odds * hazard[upper]
        first[lower] -= count[lower] * odds * hazard[lower]
        spans = hazard[upper, None] * level[upper] - hazard[lower, None] * level[lower]
        rises = slope[exact] / (1 + slope[exact] @ point)[:, None]
        gradient = first @ level + count[exact] @ (level[exact] + rises)
        hessian = (level.T * (first + second)) @ level + (spans.T * (count[lower] * bend)) @ spans
        return gradient, hessian - (rises.T * count[exact]) @ rises


def _independent(rows: Linearised, columns: Columns) -> Columns:
    """Orthonormal columns that span what the given ones can change in the likelihood."""
    seen = np.vstack([columns.level[rows.level > -30], columns.slope[rows.kind == "exact"]])
    sizes = np.linalg.norm(seen, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    _, spread, directions = np.linalg.svd(seen / sizes, full_matrices=False)
    kept = spread > 300 * np.finfo(jnp.result_type(float)).eps ** 0.65 * spread.max(initial=0.0)
    turn = directions[kept].T / spread[kept] / sizes[:, None]
    return Columns(columns.level @ turn, columns.slope @ turn)


class Maximum(NamedTuple):
    height: float
    parameters: int
    moves: Values
    """The change in each row's log H."""


def maximum(rows: Linearised, columns: Columns) -> Maximum:
    """By Newton's method with halved steps. The likelihood is concave unless the data are truncated."""
    columns = _independent(rows, columns)
    likelihood, point = _Likelihood(rows, columns), np.zeros(columns.level.shape[1])
    with np.errstate(all="ignore"):
        height = likelihood.value(point)
        for _ in range(_MOST_STEPS if point.size else 0):
            gradient, hessian = likelihood.derivatives(point)
            if not np.all(np.isfinite(hessian)):
                break
            bends, axes = np.linalg.eigh(hessian)
            step = axes @ (gradient @ axes / (np.abs(bends) + 1e-12 * np.abs(bends).max()))
            tried = ((x, likelihood.value(x)) for x in (point + 0.5**halvings * step for halvings in range(30)))
            before, (point, height) = height, next((pair for pair in tried if pair[1] > height), (point, height))
            if not height - before > 1e-6:
                break
    return Maximum(height, point.size, columns.level @ point)


def p_value(rows: Linearised, smaller: Maximum, larger: Maximum, dispersion: float = 1.0) -> float | None:
    """None if the data cannot tell the two models apart.

    The statistic is shrunk as Bartlett's correction shrinks it in a normal regression, with failures for observations.
    """
    import scipy.special

    extra, left = larger.parameters - smaller.parameters, rows.failures - larger.parameters
    if extra < 1 or left < 3 or not np.isfinite(smaller.height):
        return None
    shrinkage = (left + extra / 2 - 1) / rows.failures
    statistic = 2 * max(larger.height - smaller.height, 0.0) * shrinkage / dispersion
    return float(scipy.special.chdtrc(extra, statistic))


def bends(rows: Linearised) -> Columns:
    """Natural cubic splines in the fitted log H, with knots at quantiles of the failures."""
    level, count = rows.level[rows.is_failure], rows.count[rows.is_failure]
    order = np.argsort(level)
    shares = np.linspace(0.0, 1.0, 4 if rows.failures >= 30 else 3)
    knots = np.interp(shares, (np.cumsum(count[order]) - count[order] / 2) / count.sum(), level[order])
    knots[0] = rows.level[rows.kind == "lower"].min(initial=knots[0]) if np.ptp(level) == 0 else knots[0]
    if not (width := knots[-1] - knots[0]) > 0:
        return Columns(rows.level[:, None], np.ones((rows.level.size, 1)))
    beyond = np.maximum(rows.level[:, None] - knots, 0.0) / width
    weights = (knots[-1] - knots[1:-1]) / width

    def natural(powers: Values) -> Values:
        return powers[:, 1:-1] - weights * powers[:, :1] - (1 - weights) * powers[:, -1:]

    straight = Columns(rows.level[:, None], np.ones((rows.level.size, 1)))
    return straight.beside(Columns(natural(beyond**3), natural(3 * beyond**2) / width))
