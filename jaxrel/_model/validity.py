"""Whether a typed formula is a distribution, and where its support ends.

A formula may be a cdf for only some of the parameters in their ranges. So it is refused only if it fails at every
point that is tried.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program
from jaxrel._model import integrated
from jaxrel._model.formula import Formula, Logarithm
from jaxrel._model.params import Params, Range
from jaxrel._numerics.special import eps

_POINTS = 24
_AS_CDF: dict[str, Any] = {
    "cdf": lambda x: x,
    "reliability": lambda x: 1 - x,
    "log_cdf": np.exp,
    "log_reliability": lambda x: -np.expm1(x),
    "log_cumulative_hazard": lambda x: -np.expm1(-np.exp(x)),
}
"""For each role that defines a distribution."""


class Trial(NamedTuple):
    """A formula, and the parameters at which it is tried."""

    formula: Formula
    role: str
    label: str
    points: dict[str, Any]

    @classmethod
    def of(cls, formula: Formula, role: str, label: str, ranges: Mapping[str, Range]) -> "Trial":
        """The first points are moderate, and the last are far out in each range."""
        rows = np.arange(1, _POINTS + 1)[:, None]
        u = (2 * (rows * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1) - 1) * np.where(rows > 16, 7.0, 1.5)
        return cls(formula, role, label, {n: _placed(u[:, i % 8], x) for i, (n, x) in enumerate(ranges.items())})

    def cdf(self, times: Any) -> Any:
        """``times`` has a row for each point."""
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            return _AS_CDF[self.role](np.asarray(_tabulated(self.formula, times, self.points), float))

    def ends_at(self, end: Any) -> bool:
        """Whether the formula is 1 at these times, one for each point, and is no cdf somewhere beyond them."""
        ends = np.broadcast_to(end, _POINTS)[:, None]
        values = self.cdf(ends * np.append(1.0, np.geomspace(1.01, 30.0, len(_log_times()) - 1)))
        beyond = ~np.all(np.abs(values[:, 1:] - 1) < _slack(), axis=1)
        return bool(np.mean(((np.abs(values[:, 0] - 1) < _slack()) | np.isnan(values[:, 0])) & beyond) > 0.7)

    def check(self, end: Any) -> None:
        """Raise unless it is a distribution up to ``end``, which is None or has a time for each point."""
        ends = None if end is None else np.broadcast_to(np.asarray(end, float), _POINTS)
        self._check_density(ends) if self.role in ("pdf", "log_pdf") else self._check_cdf(ends)

    def _check_cdf(self, end: Any) -> None:
        x = np.broadcast_to(_log_times(), (_POINTS, len(_log_times())))
        times = np.exp(x) if end is None else end[:, None] / (1 + np.exp(-np.minimum(x, -math.log(_slack()))))
        values = self.cdf(times)
        outside = (values < -_slack()) | (values > 1 + _slack())
        falls = values < np.fmax.accumulate(values, axis=1) - _slack()
        if np.all(np.any(outside | falls, axis=1)):
            place = int(np.argmax((outside | falls)[0]))
            fault = "leaves [0, 1]" if outside[0, place] else "falls"
            raise ValueError(
                f"{self.label} is not that of a distribution: F {fault} at t = {times[0, place]:.4g}, where it is"
                f" {values[0, place]:.7g}, with {self._point(0)}. If the support ends before that, give upper="
            )
        if not np.any(values > 0.99) and (known := np.flatnonzero(np.isfinite(values[0]))).size:
            raise ValueError(
                f"{self.label} is not that of a distribution: F never nears 1, whatever the parameters. It is"
                f" {values[0, known[-1]]:.4g} at t = {times[0, known[-1]]:.4g}, with {self._point(0)}. If some units"
                " never fail, wrap a whole cdf in models.Defective"
            )

    def _check_density(self, end: Any) -> None:
        with jax.ensure_compile_time_eval():
            masses = np.asarray(
                _masses(self.formula if self.role == "log_pdf" else Logarithm(self.formula), end, self.points)
            )[:16]
        if not np.mean(np.abs(masses - 1) < max(1e-4, _slack())) > 0.3:
            place = int(np.argmax(~(np.abs(masses - 1) < max(1e-4, _slack()))))
            found = "has no finite integral" if not np.isfinite(masses[place]) else f"integrates to {masses[place]:.6g}"
            raise ValueError(
                f"{self.label} {found}, and not to 1, with {self._point(place)}. Check its constant, and give upper= if"
                " its support ends"
            )

    def _point(self, place: int) -> str:
        return ", ".join(f"{name} = {values[place]:.4g}" for name, values in self.points.items())


def _placed(u: Any, bounds: Range) -> Any:
    low, high = map(float, bounds)
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) / (1 + np.exp(-u))
    return low + np.exp(u) if math.isfinite(low) else high - np.exp(u) if math.isfinite(high) else u


def _slack() -> float:
    """What rounding may add to a formula as it is printed."""
    return eps() ** 0.35


def _log_times() -> Any:
    return np.sinh(np.linspace(-1.0, 1.0, 400) * (7.0 if eps() < 1e-10 else 5.0))


@functools.partial(program, small=TABLE)
def _tabulated(formula: Formula, times: Array, points: dict[str, Array]) -> Array:
    return formula(times, Params({name: values[:, None] for name, values in points.items()}))


@program
def _masses(log_pdf: Any, end: Any, points: dict[str, Array]) -> Array:
    def one(end: Any, point: dict[str, Array]) -> Array:
        return integrated.total_mass(integrated.Density(lambda log_t: log_pdf(jnp.exp(log_t), Params(point)), end))

    return jax.vmap(one)(end, points)
