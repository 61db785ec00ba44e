"""The one likelihood that serves every family and plan."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import ByName, Pair, Scalar, leading_size
from jaxrel._data.life_data import CONDITIONED, LifeData, last_survival
from jaxrel._data.rows import Rows
from jaxrel._model.curves import Curves
from jaxrel._model.exponent import Exponent, ExponentLikelihood, Totals
from jaxrel._model.full import Likelihood
from jaxrel._model.guesses import Guesses
from jaxrel._model.params import POSITIVE, Names, Params
from jaxrel._numerics.special import OFF_CENTRE, finite_or, log1mexp, log1mexp_of_log, log_neg_log1mexp, log_sum_exp

if TYPE_CHECKING:
    from jaxrel._model.family import Family

_FIRST_GUESSES, FURTHER_GUESSES = 5, 9
"""For a family without starting values: how many values of each parameter give its first start, and all its others."""
ALL_ROWS = ("exact", "right", "left", "interval", "entry", "cutoff")


def weighted(rows: Rows, values: Array) -> Array:
    # XLA's kernel for a sum of products is slower than its two parts.
    return jnp.sum(computed_once(rows.count * jnp.where(rows.count > 0, values, 0.0)))


def row_terms(
    curves: Curves | dict[str, Curves], data: LifeData, params: Params, kinds: Names
) -> Iterator[tuple[str, int, Array]]:
    """Each block's name, its sign, and what one unit adds in each row. ``curves`` may differ between the blocks."""
    curves = curves if isinstance(curves, dict) else dict.fromkeys(CONDITIONED, curves)
    for kind, curve, sign in (
        ("exact", "log_pdf", 1),
        ("right", "log_reliability", 1),
        ("left", "log_cdf", 1),
        ("entry", "log_reliability", -1),
        ("cutoff", "log_cdf", -1),
    ):
        rows = getattr(data, kind)
        if kind in kinds and rows.size:
            yield kind, sign, getattr(curves[kind], curve)(rows.time, params)
    if "interval" in kinds and data.lower.size:
        yield "lower", 1, log_interval(curves["lower"], data.lower, data.upper, params)


def by_row(curves: Curves | dict[str, Curves], data: LifeData, params: Params, kinds: Names) -> Array:
    """The log-likelihood of these kinds of row."""
    terms = row_terms(curves, data, params, kinds)
    return sum((sign * weighted(getattr(data, kind), values) for kind, sign, values in terms), jnp.zeros(()))


def log_interval(curves: Curves, lower: Rows, upper: Rows, params: Params) -> Array:
    """log(F(upper) - F(lower)), as a difference in whichever tail is smaller."""
    if "log_cumulative_hazard" in curves.given and not (curves.is_bounded or "log_reliability" in curves.given):
        first, last = (curves.log_cumulative_hazard(rows.time, params) for rows in (lower, upper))
        rise = last + log1mexp(jnp.where((lower.count > 0) & (first > -jnp.inf), last - first, 800.0))
        return log1mexp_of_log(rise) - jnp.exp(first)
    f_lower, f_upper = (curves.log_cdf(rows.time, params) for rows in (lower, upper))
    r_lower, r_upper = (curves.log_reliability(rows.time, params) for rows in (lower, upper))
    early = f_upper < r_lower + OFF_CENTRE
    larger, smaller = jnp.where(early, f_upper, r_lower), jnp.where(early, f_lower, r_upper)
    return larger + log1mexp(jnp.where((lower.count > 0) & (larger > -jnp.inf), larger - smaller, 1.0))


def _trusted(value: Array, curves: Curves, data: LifeData, params: Params) -> Array:
    """NaN where a user's formula gives an infinite density, or has lost its digits at the first or last time."""
    rows = join(*data.blocks)
    ends = jnp.stack([jnp.min(jnp.where(rows.count > 0, rows.time, jnp.inf)), last_survival(data)])
    curves, ends, held = lax.stop_gradient((curves, ends, (dict(params), params.logs)))
    return value + jnp.where(curves.has_digits(ends, Params(*held)) & (value < jnp.inf), 0.0, jnp.nan)


@jax.jit
def _by_row_if_trusted(curves: Curves, data: LifeData, values: ByName, logs: ByName) -> Array:
    """Jitted so that its many call sites trace it once."""
    params = Params(values, logs)
    return _trusted(by_row(curves, data, params, ALL_ROWS), curves, data, params)


def rows_outside_kernel(exponent: Exponent, data: LifeData) -> Names:
    """The kinds of row that the data have, and that do not give a gamma kernel in theta."""
    other = "left" if exponent.of == "reliability" else "right"
    sizes = {
        other: getattr(data, other).size,
        "interval": data.lower.size,
        "entry": data.entry.size,
        "cutoff": data.cutoff.size,
    }
    return tuple(kind for kind, size in sizes.items() if size)


class FamilyLikelihood(ExponentLikelihood, Likelihood):
    """The likelihood of one sample from one family, with sums that an exponent cannot change done once.

    With R = G^theta or F = G^theta and H = -log G, the exact rows and those censored on G's side give
    d log(theta) + sum(log |H'|) - theta sum(H). The other rows, if any, are added one by one.
    """

    def __init__(self, family: "Family", data: LifeData) -> None:
        super().__init__(family, data)
        self._curves: Curves = family.curves
        self._exponent: Exponent | None = family.exponent if data.exact.size else None
        self._rest = rows_outside_kernel(self._exponent, data) if self._exponent else ALL_ROWS
        self.failures = jnp.sum(data.exact.count)
        if self._exponent:
            self.exponent = self._exponent
            blocks = data.exact, data.right if self._exponent.of == "reliability" else data.left
            sums = self._exponent.totals or self._totals
            self.totals = _allowing_none(sums, *blocks) if self._rest else sums(*blocks)
            if not (family.hints.keeps_digits or "totals" in family.functions):
                self.totals = functools.partial(self._trusted_totals, self.totals)
            if set(family.free) <= {self._exponent.name}:
                known = self.totals(family.derive(Params(family.fixed)))
                self.totals = lambda params: known

    def __call__(self, params: Params) -> Array:
        return self.along_theta(params)[0](params) if self._exponent else self._row_by_row(params)

    def beyond_kernel(self, params: Params) -> Array:
        return by_row(self._curves, self.data, params, self._rest)

    def _trusted_totals(self, totals: Totals, params: Params) -> Pair:
        log_rates, log_exposure = totals(params)
        base = self.model.exponent.solve(params, jnp.zeros(()))
        return _trusted(log_rates, self._curves, self.data, base), log_exposure

    def _row_by_row(self, params: Params) -> Array:
        if self.model.hints.keeps_digits:
            return by_row(self._curves, self.data, params, ALL_ROWS)
        return _by_row_if_trusted(self._curves, self.data, dict(params), params.logs)

    def _log_base(self, time: Array, params: Params) -> Array:
        """log H(t): the curve at theta = 1."""
        exponent = self.model.exponent
        assert exponent
        base = exponent.solve(params, jnp.zeros(()))
        if exponent.of == "reliability":
            return self._curves.log_cumulative_hazard(time, base)
        return log_neg_log1mexp(self._curves.log_cumulative_hazard(time, base))

    def _totals(self, exact: Rows, censored: Rows) -> Totals:
        def totals(params: Params) -> Pair:
            exponent = self.model.exponent
            base = exponent.solve(params, jnp.zeros(()))
            if exponent.of == "reliability":
                log_rates = self._curves.log_hazard(exact.time, base)
            else:
                log_rates = self._curves.log_pdf(exact.time, base)
                log_rates -= self._curves.log_cdf(exact.time, base)
            both = join(exact, censored)
            return weighted(exact, log_rates), log_sum_exp(self._log_base(both.time, params), both.count)

        return totals

    def starts(self) -> list[Params]:
        initial = self.model.functions.get("initial")
        guesses = initial(self.data) if initial else self._guesses(_FIRST_GUESSES).best(_FIRST_GUESSES)
        return [self._complete(guess) for guess in (guesses if isinstance(guesses, list) else [guesses])]

    def all_starts(self) -> list[Params]:
        """Without starting values of its own, a family may have maxima anywhere."""
        if "initial" in self.model.functions or not guessed_parameters(self.model):
            return self.starts()
        grid = self._guesses(FURTHER_GUESSES)
        first = (grid if grid.is_whole else self._guesses(_FIRST_GUESSES)).best(_FIRST_GUESSES)
        guesses = jax.tree.map(jnp.append, first, grid.best_with_each_value())
        found = jax.vmap(lambda guess: (dict(params := self._complete(guess)), params.logs))(guesses)
        return [Params(*jax.tree.map(operator.itemgetter(row), found)) for row in range(leading_size(guesses))]

    def _complete(self, guess: Mapping[str, Scalar]) -> Params:
        family, product = self.model, self.model.product
        params = Params({**guess, **family.fixed})
        if product and product[0] not in family.ranges:
            free = [name for name in product[1:] if name in family.free]
            known = sum(params.log(name) for name in product[1:] if name not in free)
            for name in free:
                params = params.with_log(name, (jnp.log(guess[product[0]]) - known) / len(free))
            params = family.derive(params)
        exponent = family.exponent
        if (shortcut := family.shortcut(self.data)) and shortcut.is_kernel:
            return self.profile(params, at_least=0.5)[0]
        return self.rough_theta(params) if exponent and exponent.name in family.free else params

    def rough_theta(self, params: Params) -> Params:
        """``params`` with theta profiled as if the failures were timed exactly."""
        exponent = self.model.exponent
        assert exponent
        data, none = self.data, Rows(np.zeros(0), np.zeros(0))
        failures = failure_times(data)
        count = jnp.sum(failures.count) + (0.0 if exponent.of == "reliability" else jnp.sum(data.right.count))
        sums, others = exponent.totals or self._totals, join(failure_times(data._replace(exact=none)), data.right)
        # The exact rows are summed as the likelihood sums them, so that the two can share the work.
        blocks = [rows for rows in (data.exact, others) if rows.size] or [none]
        log_exposure = functools.reduce(jnp.logaddexp, [sums(rows, none)(params)[1] for rows in blocks])
        log_theta = jnp.log(jnp.maximum(count, 0.5)) - log_exposure
        return exponent.solve(params, finite_or(log_theta, 0.0))

    def _guesses(self, size: int) -> Guesses:
        """The likelihood on a grid with this many values of each parameter.

        A parameter may be a shape, a scale, a rate, a location, or the rate of a power of the time: all are tried.
        """
        family, (centre, spread) = self.model.identified(), log_moments(self.data)

        def options(name: str) -> Array:
            bounds = family.range(name, self.data) if name in family.ranges else POSITIVE
            # A formula may be 0 / 0 where a parameter is exactly 0 or 1.
            if bounds.is_real:
                size = jnp.exp(centre)
                return jnp.array([0.02, centre, size, 1.0, -1.0, 1 / size, -1 / size, -centre, -size])
            usual = [0.02, centre, -centre, -jnp.log(spread), centre + 2.0]
            return bounds.constrain(jnp.array([*usual, -3.0, 3.0, -centre / spread, -6.0]))[0]

        tried = {name: options(name)[:size] for name in guessed_parameters(self.model)}
        return Guesses.of(lambda guess: self(self._complete(guess)), tried)


def guessed_parameters(family: "Family") -> list[str]:
    """Those whose starting values come from a grid."""
    solved = {*(family.product or ())[1:], *family.fixed, *([family.exponent.name] if family.exponent else [])}
    return [name for name in family.identified().readable if name not in solved]


def _allowing_none(sums: Callable[[Rows, Rows], Totals], exact: Rows, censored: Rows) -> Totals:
    """Totals for blocks that may hold no unit. log(0) has no derivative, so the padding is summed, then discarded."""
    none = jnp.sum(exact.count) + jnp.sum(censored.count) == 0
    evaluate = sums(Rows(exact.time, jnp.where(none, 1.0, exact.count)), censored)

    def totals(params: Params) -> Pair:
        log_rates, log_exposure = evaluate(params)
        return jnp.where(none, 0.0, log_rates), jnp.where(none, -jnp.inf, log_exposure)

    return totals


def join(*blocks: Rows) -> Rows:
    return Rows(*map(jnp.concatenate, zip(*blocks, strict=True)))


def failure_times(data: LifeData) -> Rows:
    """Every failure at one representative time."""
    middle = Rows(jnp.sqrt(data.lower.time) * jnp.sqrt(data.upper.time), data.lower.count)
    return join(data.exact, Rows(data.left.time / 2, data.left.count), middle)


def log_moments(data: LifeData) -> Pair:
    """The rough mean and standard deviation of log failure time, for starting values."""
    rows = failure_times(data)
    count, log_time = jnp.sum(rows.count), fast.log(rows.time)
    mean = finite_or(jnp.sum(rows.count * log_time) / count, jnp.log(data.duration))
    spread = jnp.sqrt(jnp.sum(rows.count * jnp.square(log_time - mean)) / count)
    return mean, jnp.where(spread > 1e-5, spread, 1.0)


def log_moments_of_all(data: LifeData) -> Pair:
    """`log_moments`, with the deviation widened for the units that have not failed."""
    centre, spread = log_moments(data)
    return centre, spread + (jnp.log(data.duration) - centre) * data.suspensions / data.units
