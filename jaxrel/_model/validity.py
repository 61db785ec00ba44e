"""Whether a typed formula is a distribution, where its support lies, and whether its rewritten form is equal to it.

A formula may be a cdf for only some of the parameters in their ranges. So it is refused only if it fails at every
point that is tried.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import TABLE, program, program_with
from jaxrel._core.arrays import ByName, Numeric, Pair, Real, Values, on_host
from jaxrel._model import integrated
from jaxrel._model.formula import Formula, Logarithm
from jaxrel._model.params import Params, Range
from jaxrel._model.rewriting import MovingEnd, Rewritten
from jaxrel._model.support import Support
from jaxrel._numerics.special import eps

_POINTS, _MODERATE = 24, 16
_COMPARED = 100
"""The number of times at which a rewritten formula is compared with the typed one."""
_GOLDEN = (1 + math.sqrt(5)) / 2
_DENSITIES: dict[str, Any] = {"pdf": lambda x: x, "log_pdf": np.exp}
_AS_CDF: dict[str, Any] = {
    "cdf": lambda x: x,
    "reliability": lambda x: 1 - x,
    "log_cdf": np.exp,
    "log_reliability": lambda x: -np.expm1(x),
    "log_cumulative_hazard": lambda x: -np.expm1(-np.exp(x)),
}
"""For each role that defines a distribution."""


class Comparison(NamedTuple):
    """Of a rewritten formula with the typed one."""

    agrees: bool
    """Whether they have the same values, wherever the typed one has its digits."""
    reaches_below_zero: bool


class Trial(NamedTuple):
    """A formula, and the parameters at which it is tried."""

    formula: Formula
    role: str
    label: str
    points: ByName

    @classmethod
    def of(cls, formula: Formula, role: str, label: str, ranges: Mapping[str, Range]) -> "Trial":
        """The first points are moderate, and the last are far out in each range."""
        rows = np.arange(1, _POINTS + 1)[:, None]
        u = (2 * (rows * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1) - 1) * np.where(rows > _MODERATE, 7.0, 1.5)
        return cls(formula, role, label, {n: _placed(u[:, i % 8], x) for i, (n, x) in enumerate(ranges.items())})

    def cdf(self, times: Array) -> Values:
        """``times`` has a row for each point."""
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            return _AS_CDF[self.role](np.asarray(_tabulated(self.formula, times, self.points), float))

    def ends_at(self, end: Real) -> bool:
        """Whether the formula rises to these times, one for each point, is 1 there, and is no cdf somewhere beyond."""
        ends = np.broadcast_to(end, _POINTS)[:, None]
        shares = np.append([0.99, 1 - eps() ** 0.5, 1.0], np.geomspace(1.01, 30.0, len(_log_times()) - 3))
        earlier, just_before, at_end, *later = self.cdf(ends * shares).T
        # At the very end a formula may be 0 / 0.
        reached = (np.abs(at_end - 1) < _slack()) | (np.isnan(at_end) & (just_before >= earlier - _slack()))
        beyond = ~np.all(np.abs(np.array(later) - 1) < _slack(), axis=0)
        return bool(np.mean(reached & beyond) > 0.7)

    def moving_support(self, edges: Rewritten) -> Support:
        """A start and an end for each point, from the formula's edges. Each is None if no point has one."""
        with jax.ensure_compile_time_eval():
            start, end = (np.broadcast_to(x, _POINTS) for x in _moving_ends(edges, self.points))
        return Support(start if np.any(start > 0) else None, end if np.any(end < np.inf) else None)

    def check(self, support: Support) -> tuple[bool, bool]:
        """Raise unless it is a distribution. Return whether it may have mass below 0, and several modes."""
        support = Support(*(x if x is None else np.broadcast_to(np.asarray(x, float), _POINTS) for x in support))
        if self.role in _DENSITIES:
            return False, self._check_density(support)
        return self._check_cdf(support), False

    def compared_with(self, rewritten: Rewritten) -> Comparison:
        is_density, upper = self.role in _DENSITIES, rewritten.program.upper
        ends = np.broadcast_to(self.points[upper] if isinstance(upper, str) else upper or np.inf, _POINTS)[:, None]
        times = np.exp(np.clip(_log_times(_COMPARED), -80.0, 80.0))
        times, steps = times / (1 + times / ends), eps() ** 0.45 * np.array([0.0, 1.0, _GOLDEN**2])
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            typed, logs = on_host(_both(self.formula, rewritten, times, steps, self.points))
            first, second, third = (_AS_CDF | _DENSITIES)[self.role](typed.astype(float))
            ours, rise = {name: np.exp(x) for name, x in logs.items()}, second - first
            # A formula that has lost its digits moves in whole steps, and no small whole numbers are in this ratio.
            smooth = (np.abs((third - first) / rise - _GOLDEN**2) < 1e-3) & (np.abs(rise) > 1e3 * eps() * first)
            smooth &= (first > 0) & (times * (1 + steps[-1]) < ends)
            if is_density:
                smooth &= first * times > 1e-4
                return Comparison(bool(np.all(np.abs(ours["log_pdf"] / first - 1)[smooth] < 100 * _slack())), False)
            same = (np.abs(ours["log_cdf"] - first) < _slack()) & (
                np.abs(ours["log_reliability"] + first - 1) < _slack()
            )
            same &= np.abs(ours["log_pdf"] * times * steps[1] / rise - 1) < 0.2
        agrees = np.all(same[smooth & (rise > 0) & (first > 1e-4) & (third < 1 - 1e-4)])
        return Comparison(bool(agrees), _has_mass_at_zero(ours["log_cdf"]))

    def _check_cdf(self, support: Support) -> bool:
        x = np.broadcast_to(_log_times(), (_POINTS, len(_log_times())))
        start, end = (
            np.broadcast_to(a if b is None else b, _POINTS)[:, None] for a, b in zip((0, np.inf), support, strict=True)
        )
        with np.errstate(all="ignore"):
            shares = 1 / (1 + np.exp(-np.minimum(x, -math.log(_slack()))))
            times = start + np.where(end < np.inf, (end - start) * shares, np.exp(x))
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
        return _has_mass_at_zero(np.where(start == 0, values, 0.0))

    def _check_density(self, support: Support) -> bool:
        log_pdf = self.formula if self.role == "log_pdf" else Logarithm(self.formula)
        with jax.ensure_compile_time_eval():
            masses, valleys = map(np.asarray, _masses(log_pdf, support, self.points))
        masses = masses[:_MODERATE]
        if not np.mean(np.abs(masses - 1) < max(1e-4, _slack())) > 0.3:
            place = int(np.argmax(~(np.abs(masses - 1) < max(1e-4, _slack()))))
            found = "has no finite integral" if not np.isfinite(masses[place]) else f"integrates to {masses[place]:.6g}"
            raise ValueError(
                f"{self.label} {found}, and not to 1, with {self._point(place)}. Check its constant, and give upper= if"
                " its support ends"
            )
        return bool(valleys.any())

    def _point(self, place: int) -> str:
        return ", ".join(f"{name} = {values[place]:.4g}" for name, values in self.points.items())


def _has_mass_at_zero(cdf: Values) -> bool:
    """From its values at the `_log_times`. A life with a tiny shape has early mass too, but its cdf still falls."""
    earliest, early = cdf[:, 0], cdf[:, np.searchsorted(_log_times(cdf.shape[1]), -40.0)]
    return bool(np.any((earliest > _slack()) & (earliest < 0.9) & np.isclose(early, earliest, rtol=1e-5, atol=0)))


def _placed(u: Values, bounds: Range) -> Numeric:
    low, high = map(float, bounds)
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) / (1 + np.exp(-u))
    return low + np.exp(u) if math.isfinite(low) else high - np.exp(u) if math.isfinite(high) else u


def _slack() -> float:
    """What rounding may add to a formula as it is printed."""
    return eps() ** 0.35


def _log_times(count: int = 400) -> Values:
    return np.sinh(np.linspace(-1.0, 1.0, count) * (7.0 if eps() < 1e-10 else 5.0))


@program_with(small=TABLE)
def _tabulated(formula: Formula, times: Array, points: ByName) -> Array:
    return formula(times, Params({name: values[:, None] for name, values in points.items()}))


@program_with(small=TABLE)
def _moving_ends(edges: Rewritten, points: ByName) -> list[Array]:
    return [MovingEnd(edges, name)(Params(points)) for name in ("start", "end")]


@program_with(small=TABLE)
def _both(formula: Formula, rewritten: Rewritten, times: Array, steps: Array, points: ByName) -> tuple[Array, ByName]:
    """The typed formula at each time and just after it, and the rewritten curves at each time."""
    params = Params({name: values[:, None] for name, values in points.items()})
    names = tuple(name for name in ("log_pdf", "log_cdf", "log_reliability") if name in rewritten.curves)
    typed = formula(times * (1 + steps[:, None, None]), params)
    return typed, dict(zip(names, rewritten.evaluate(names, times, params), strict=True))


@program
def _masses(log_pdf: Any, support: Support, points: ByName) -> Pair:
    def one(support: Support, point: ByName) -> Pair:
        return integrated.total_mass(integrated.Density(lambda log_t: log_pdf(jnp.exp(log_t), Params(point)), support))

    return jax.vmap(one)(support, points)
