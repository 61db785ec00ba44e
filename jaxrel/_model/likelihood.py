"""The one likelihood that serves every family and plan."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._model.data import LifeData, Rows, check_single, is_valid, last_survival
from jaxrel._model.family import Family, Totals, check_family
from jaxrel._model.params import Params, Range
from jaxrel._numerics import fast
from jaxrel._numerics.record import is_concrete
from jaxrel._numerics.special import finite_or, log1mexp, log_neg_log1mexp, log_sum_exp


def log_likelihood(family: Family, data: LifeData, params: Mapping[str, Any] | None = None) -> Array:
    """The log-likelihood, without the plan's combinatorial constant.

    It sums log f(t) over failures, log R(t) over suspensions, log F(t) over left-censored rows
    and log(F(upper) - F(lower)) over intervals, and subtracts log R(entry). In a NumPyro model
    of your own, pass it to ``numpyro.factor``.

    Examples
    --------
    >>> from jaxrel import families
    >>> data = LifeData.from_times([1.0, 2.0], failed=[1, 0])
    >>> print(f"{log_likelihood(families.exponential, data, {'rate': 1.0}):.1f}")
    -3.0
    """
    check_family(family)
    check_single(data)
    return _by_row(family, data, family._read(params), ("exact", "right", "left", "interval", "entry"))


def weighted(rows: Rows, values: Array) -> Array:
    return jnp.sum(rows.count * jnp.where(rows.count > 0, values, 0.0))


def _by_row(family: Family, data: LifeData, params: Params, kinds: tuple[str, ...]) -> Array:
    total = jnp.zeros(())
    for kind, curve, sign in (
        ("exact", "log_pdf", 1),
        ("right", "log_reliability", 1),
        ("left", "log_cdf", 1),
        ("entry", "log_reliability", -1),
    ):
        rows = getattr(data, kind)
        if kind in kinds and rows.size:
            total += sign * weighted(rows, family._curve(curve, rows.time, params))
    if "interval" in kinds and data.lower.size:
        total += weighted(data.lower, _log_interval(family, data.lower, data.upper, params))
    return total


def _log_interval(family: Family, lower: Rows, upper: Rows, params: Params) -> Array:
    """log(F(upper) - F(lower)), as a difference in whichever tail is smaller."""
    f_lower, f_upper = (family._curve("log_cdf", rows.time, params) for rows in (lower, upper))
    r_lower, r_upper = (family._curve("log_reliability", rows.time, params) for rows in (lower, upper))
    early = f_upper < r_lower
    larger, smaller = jnp.where(early, f_upper, r_lower), jnp.where(early, f_lower, r_upper)
    return larger + log1mexp(jnp.where((lower.count > 0) & (larger > -jnp.inf), larger - smaller, 1.0))


class Likelihood:
    """The likelihood as inference needs it, with sums that the exponent cannot change done once.

    With R = G^theta or F = G^theta and H = -log G, the exact rows and those censored on G's side give
    d log(theta) + sum(log |H'|) - theta sum(H). The other rows, if any, are added one by one.
    """

    def __init__(self, family: Family, data: LifeData) -> None:
        self.family, self.data = family, data
        self.fixed = family._derive(Params(family.fixed))
        exponent = family._definition.exponent
        self.exponent = exponent if exponent and data.exact.size else None
        self.failures = jnp.sum(data.exact.count)
        self.rest: tuple[str, ...] = ("exact", "right", "left", "interval", "entry")
        if self.exponent:
            side, other = ("right", "left") if self.exponent.of == "reliability" else ("left", "right")
            sizes = {other: getattr(data, other).size, "interval": data.lower.size, "entry": data.entry.size}
            self.rest = tuple(kind for kind, size in sizes.items() if size)
            sums, blocks = self.exponent.totals or self._totals, (data.exact, getattr(data, side))
            self.totals = _allowing_none(sums, *blocks) if self.rest else sums(*blocks)
            if set(family.free) <= {self.exponent.name}:
                known = self.totals(self.fixed)
                self.totals = lambda params: known

    @property
    def theta(self) -> str | None:
        """The free parameter that can change without another pass over the exact rows."""
        return self.exponent.name if self.exponent and self.exponent.name in self.family.free else None

    @property
    def profiled(self) -> bool:
        """Whether the likelihood is a gamma kernel in theta."""
        return self.theta is not None and not self.rest

    def __call__(self, params: Params) -> Array:
        return self.along_theta(params)[0](params)

    def along_theta(self, params: Params) -> tuple[Callable[[Params], Array], Array]:
        """The log-likelihood at points that differ from ``params`` in `theta` alone, and log(sum(H)) or else 0."""
        exponent = self.exponent
        if exponent is None:
            return lambda point: _by_row(self.family, self.data, point, self.rest), jnp.zeros(())
        log_rates, log_exposure = self.totals(params)

        def evaluate(point: Params) -> Array:
            log_theta = exponent.log_theta(point)
            kernel = self.failures * log_theta + log_rates - jnp.exp(log_theta + log_exposure)
            return kernel + _by_row(self.family, self.data, point, self.rest)

        return evaluate, finite_or(log_exposure, 0.0)

    def profile(self, params: Params, at_least: float = 0.0) -> tuple[Params, Array]:
        """Theta at its best for the other parameters, counting ``at_least`` failures, and the log-likelihood."""
        assert self.exponent
        log_rates, log_exposure = self.totals(params)
        log_theta = jnp.log(jnp.maximum(self.failures, at_least)) - log_exposure
        return self.exponent.solve(params, log_theta), self.failures * (log_theta - 1.0) + log_rates

    def _log_base(self, time: Array, params: Params) -> Array:
        """log H(t): the curve at theta = 1."""
        exponent = self.family._definition.exponent
        assert exponent
        base = exponent.solve(params, jnp.zeros(()))
        if exponent.of == "reliability":
            return self.family._curve("log_cumulative_hazard", time, base)
        return log_neg_log1mexp(self.family._curve("log_cumulative_hazard", time, base))

    def _totals(self, exact: Rows, censored: Rows) -> Totals:
        def totals(params: Params) -> tuple[Array, Array]:
            assert self.exponent
            base = self.exponent.solve(params, jnp.zeros(()))
            if self.exponent.of == "reliability":
                log_rates = self.family._curve("log_hazard", exact.time, base)
            else:
                log_rates = self.family._curve("log_pdf", exact.time, base)
                log_rates -= self.family._curve("log_cdf", exact.time, base)
            both = join(exact, censored)
            return weighted(exact, log_rates), log_sum_exp(self._log_base(both.time, params), both.count)

        return totals

    def range(self, name: str) -> Range:
        """Where a parameter can lie, given that the support must cover the data."""
        if name == self.family._definition.upper:
            return Range(last_survival(self.data), np.inf)
        return self.family._ranges[name]

    def valid(self) -> Array:
        """The checks of `check_model`, for inputs that were traced."""
        ok = is_valid(self.data)
        for name, value in self.family.fixed.items():
            ok &= self.family._ranges[name].contains(value)
            if name == self.family._definition.upper:
                ok &= value > last_survival(self.data)
        return ok

    def starts(self) -> list[Params]:
        """Starting points for a search, with every parameter set."""
        definition = self.family._definition
        guesses = definition.initial(self.data) if definition.initial else self._best_of_grid()
        return [self._complete(guess) for guess in (guesses if isinstance(guesses, list) else [guesses])]

    def _complete(self, guess: Mapping[str, Any]) -> Params:
        family, product = self.family, self.family._definition.product
        params = Params({**guess, **family.fixed})
        if product and not family._identified:
            free = [name for name in product[1:] if name in family.free]
            known = sum(params.log(name) for name in product[1:] if name not in free)
            for name in free:
                params = params.with_log(name, (jnp.log(guess[product[0]]) - known) / len(free))
            params = family._derive(params)
        exponent = family._definition.exponent
        if self.profiled:
            return self.profile(params, at_least=0.5)[0]
        return self.rough_theta(params) if exponent and exponent.name in family.free else params

    def rough_theta(self, params: Params) -> Params:
        """``params`` with theta profiled as if the failures were timed exactly."""
        exponent = self.family._definition.exponent
        assert exponent
        failures = failure_times(self.data)
        rows = join(failures, self.data.right)
        count = jnp.sum(failures.count if exponent.of == "reliability" else rows.count)
        if exponent.totals:
            log_exposure = exponent.totals(rows, Rows(np.zeros(0), np.zeros(0)))(params)[1]
        else:
            log_exposure = log_sum_exp(self._log_base(rows.time, params), rows.count)
        log_theta = jnp.log(jnp.maximum(count, 0.5)) - log_exposure
        return exponent.solve(params, finite_or(log_theta, 0.0))

    def _best_of_grid(self) -> dict[str, Array]:
        """Each parameter may be a shape, a scale, a rate or a location: try them all."""
        family = self.family.identified()
        centre, spread = log_moments(self.data)
        names = [name for name in family._readable if name not in (family._definition.product or ())[1:]]

        def options(name: str) -> Array:
            bounds = self.range(name) if name in family._ranges else Range(0.0, np.inf)
            if bounds.is_real:
                return jnp.stack([jnp.zeros(()), centre, jnp.exp(centre), jnp.ones(()), -jnp.ones(())])
            return bounds.constrain(jnp.stack([jnp.zeros(()), centre, -centre, -jnp.log(spread), centre + 2.0]))[0]

        choices = np.array(list(itertools.product(range(5), repeat=len(names))))
        grid = {name: options(name)[choices[:, i]] for i, name in enumerate(names)}
        values = jax.vmap(lambda guess: self(self._complete(guess)))(grid)
        best = jnp.argmax(finite_or(values, -jnp.inf))
        return {name: column[best] for name, column in grid.items()}


def _allowing_none(sums: Callable[[Rows, Rows], Totals], exact: Rows, censored: Rows) -> Totals:
    """Totals for blocks that may hold no unit. log(0) has no derivative, so the padding is summed, then discarded."""
    none = jnp.sum(exact.count) + jnp.sum(censored.count) == 0
    evaluate = sums(Rows(exact.time, jnp.where(none, 1.0, exact.count)), censored)

    def totals(params: Params) -> tuple[Array, Array]:
        log_rates, log_exposure = evaluate(params)
        return jnp.where(none, 0.0, log_rates), jnp.where(none, -jnp.inf, log_exposure)

    return totals


def join(*blocks: Rows) -> Rows:
    return Rows(*map(jnp.concatenate, zip(*blocks, strict=True)))


def failure_times(data: LifeData) -> Rows:
    """Every failure at one representative time."""
    middle = Rows(jnp.sqrt(data.lower.time) * jnp.sqrt(data.upper.time), data.lower.count)
    return join(data.exact, Rows(data.left.time / 2, data.left.count), middle)


def log_moments(data: LifeData) -> tuple[Array, Array]:
    """The rough mean and standard deviation of log failure time, for starting values."""
    rows = failure_times(data)
    count, log_time = jnp.sum(rows.count), fast.log(rows.time)
    mean = finite_or(jnp.sum(rows.count * log_time) / count, jnp.log(data.duration))
    spread = jnp.sqrt(jnp.sum(rows.count * jnp.square(log_time - mean)) / count)
    return mean, jnp.where(spread > 1e-5, spread, 1.0)


def check_model(family: Family, data: LifeData) -> None:
    """Raise if the data cannot have come from the family, or nothing is left to estimate."""
    check_family(family)
    check_single(data)
    if not family.free:
        raise ValueError(f"every parameter of {family!r} is fixed, so there is nothing to estimate")
    end = family._definition.upper
    if end in family.fixed and is_concrete(family, data) and last_survival(data) >= family.fixed[end]:
        raise ValueError(
            f"the time {last_survival(data):g} is at or beyond {end} = {family.fixed[end]:g}, where the support ends"
        )
