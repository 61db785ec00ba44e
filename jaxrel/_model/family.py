"""The record that describes a lifetime distribution."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._model.curves import Curve, Curves, complete_curves, log_mean_by_quadrature
from jaxrel._model.data import LifeData, Rows
from jaxrel._model.params import POSITIVE, Params, Range
from jaxrel._numerics import fast
from jaxrel._numerics.record import Record, as_floats, as_scalar, is_concrete, show, static

Totals = Callable[[Params], tuple[Array, Array]]


class Exponent(NamedTuple):
    """Declares that R(t) = G(t)^theta, or that F(t) = G(t)^theta, with G free of theta.

    Then theta has a closed-form profile and, under a gamma prior, a gamma posterior.

    Attributes
    ----------
    name : the parameter that is theta, or that theta is a power of.
    of : ``"reliability"`` or ``"cdf"``.
    power : if given, theta = params[name] ** power(params). The Weibull scale has power -shape.
    totals : optional faster sums. With H = -log G, ``totals(exact, censored)`` returns a function
        of the parameters. It gives the sum of log |H'| over the exact rows, and the logarithm of
        the sum of H over both sets of rows.
    """

    name: str
    of: Literal["reliability", "cdf"] = "reliability"
    power: Callable[[Params], Any] | None = None
    totals: Callable[[Rows, Rows], Totals] | None = None

    def log_theta(self, params: Params) -> Array:
        return params.log(self.name) * (self.power(params) if self.power else 1.0)

    def solve(self, params: Params, log_theta: Any) -> Params:
        """``params`` with the parameter set to give this theta."""
        return params.with_log(self.name, log_theta / (self.power(params) if self.power else 1.0))


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """The part of a family that is compiled into a program."""

    name: str
    ranges: dict[str, Range]
    curves: Curves
    time: Curve | None
    log_mean: Callable[[Params], Array] | None
    initial: Callable[[LifeData], Any] | None
    exponent: Exponent | None
    upper: str | None
    product: tuple[str, str, str] | None


class Family(Record):
    """A lifetime distribution with named parameters.

    Give at least one of ``cdf``, ``log_cdf``, ``log_reliability`` and ``log_cumulative_hazard``;
    what is missing is derived. Each is a pure, elementwise ``jax.numpy`` function of
    ``(t, params)``. The last keeps both tails accurate by itself, whereas ``cdf`` loses the upper one.

    Parameters
    ----------
    name : a label for reports.
    parameters : names of positive parameters, or a dict from each name to its range, as a
        ``(low, high)`` pair or a NumPyro constraint.
    log_pdf, log_hazard : by default, derivatives of the above.
    quantile : a function of ``(p, params)``. By default a root search.
    log_time : log t as a function of ``(log H, params)``, where H = -log R(t): a quantile function
        that keeps both tails.
    time : t as a function of ``(H, params)``, if that is faster than ``log_time``. Simulation uses it.
    log_mean : a function of ``params``. By default a numerical integral.
    initial : a function from `LifeData` to a dict of starting values, or a list of such dicts.
        By default the best point of a coarse grid.
    exponent : an `Exponent`, which opens the fast paths.
    upper : the parameter at which the support ends, if there is one.
    product : ``("s", "a", "b")`` if ``a`` and ``b`` enter only through s = a b. The functions
        above then read, and ``initial`` gives, ``s`` alone.

    Examples
    --------
    >>> logistic = Family("half logistic", ["scale"], cdf=lambda t, params: jnp.tanh(t / (2 * params["scale"])))
    >>> print(f"{logistic.quantile(0.5, {'scale': 1.0}):.4f}")
    1.0986
    """

    _definition: Definition = static()
    _identified: bool = static()
    fixed: dict[str, Any]

    def __init__(
        self,
        name: str,
        parameters: Sequence[str] | Mapping[str, Any],
        *,
        cdf: Curve | None = None,
        log_cdf: Curve | None = None,
        log_reliability: Curve | None = None,
        log_cumulative_hazard: Curve | None = None,
        log_pdf: Curve | None = None,
        log_hazard: Curve | None = None,
        quantile: Curve | None = None,
        log_time: Curve | None = None,
        time: Curve | None = None,
        log_mean: Callable[[Params], Array] | None = None,
        initial: Callable[[LifeData], Any] | None = None,
        exponent: Exponent | None = None,
        upper: str | None = None,
        product: tuple[str, str, str] | None = None,
    ) -> None:
        if isinstance(parameters, str) or not parameters:
            raise ValueError("parameters must be a list of names, or a dict from names to ranges")
        if isinstance(parameters, Mapping):
            ranges = {key: Range.of(constraint) for key, constraint in parameters.items()}
        else:
            ranges = dict.fromkeys(parameters, POSITIVE)
        for declared in (exponent and exponent.name, upper, *(product or ())[1:]):
            if declared and not (declared in ranges and ranges[declared].is_positive):
                raise ValueError(f"{declared!r} must be a positive parameter of {name}")
        curves = complete_curves(
            cdf, log_cdf, log_reliability, log_cumulative_hazard, log_pdf, log_hazard, quantile, log_time, upper
        )
        definition = Definition(name, ranges, curves, time, log_mean, initial, exponent, upper, product)
        self._set(_definition=definition, _identified=False, fixed={})

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """All parameter names, fixed or free."""
        return tuple(self._ranges)

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that are estimated."""
        return tuple(name for name in self._ranges if name not in self.fixed)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """Free parameters of which data can determine only the product."""
        factors = (self._definition.product or ())[1:]
        return factors if all(name in self.free for name in factors) else ()

    def identified(self) -> "Family":
        """The same family with any unidentified pair replaced by its product."""
        return self._replace(_identified=True) if self.unidentified else self

    def fix(self, **values: ArrayLike) -> "Family":
        """The family with some parameters known.

        >>> from jaxrel import families
        >>> families.burr12.fix(c=2.0)
        burr12(c=2, k)
        """
        family = self._reading(values)
        family._check_names(values, "cannot fix")
        fixed = {name: as_scalar(value, name) for name, value in values.items()}
        family._check_ranges(fixed)
        return family._replace(fixed={**family.fixed, **fixed})

    def log_pdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log f(t). Here and below, ``t`` broadcasts against the free parameters in ``params``."""
        return self._evaluate("log_pdf", t, params)

    def log_cdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log F(t)."""
        return self._evaluate("log_cdf", t, params)

    def log_reliability(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log R(t)."""
        return self._evaluate("log_reliability", t, params)

    def log_hazard(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """log h(t)."""
        return self._evaluate("log_hazard", t, params)

    def pdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """The density f(t), which is 0 at t <= 0."""
        return jnp.exp(self.log_pdf(t, params))

    def cdf(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """F(t), the probability of failing by ``t``."""
        return jnp.exp(self.log_cdf(t, params))

    def reliability(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """R(t) = 1 - F(t)."""
        return jnp.exp(self.log_reliability(t, params))

    def hazard(self, t: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """h(t) = f(t) / R(t)."""
        return jnp.exp(self.log_hazard(t, params))

    def quantile(self, p: ArrayLike, params: Mapping[str, Any] | None = None) -> Array:
        """The time by which a fraction ``p`` has failed."""
        p, values = as_floats(p, "p"), self._read(params)
        if is_concrete(p) and not np.all((p >= 0) & (p <= 1)):
            raise ValueError(f"p must be between 0 and 1, got {show(p)}")
        time = self._time(-jnp.log1p(-jnp.where((p == 0) | (p == 1), 0.5, p)), values)
        return jnp.where(p == 0, 0.0, jnp.where(p == 1, self._end(values), time))

    def sample(self, key: Array, params: Mapping[str, Any] | None = None, shape: tuple[int, ...] = ()) -> Array:
        """Independent lifetimes."""
        return self._time(standard_exponential(key, shape), self._read(params))

    def __repr__(self) -> str:
        parts = [f"{name}={show(self.fixed[name])}" if name in self.fixed else name for name in self.parameters]
        return f"{self.name}({', '.join(parts)})"

    @property
    def _ranges(self) -> dict[str, Range]:
        ranges, product = self._definition.ranges, self._definition.product
        if not (self._identified and product):
            return ranges
        return {product[0]: POSITIVE} | {name: bounds for name, bounds in ranges.items() if name not in product}

    @property
    def _readable(self) -> tuple[str, ...]:
        """The parameters, and their product where there is one."""
        return tuple(dict.fromkeys(self.parameters + (self._definition.product or ())[:1]))

    def _reading(self, names: Mapping[str, Any]) -> "Family":
        """The identified family if ``names`` gives the product in place of its factors."""
        product = self._definition.product
        if product and product[0] in names and not any(factor in names for factor in product[1:]):
            return self.identified()
        return self

    def _check_names(self, names: Any, problem: str, known: tuple[str, ...] | None = None) -> None:
        for name in names:
            if name not in (known or self.parameters):
                raise ValueError(f"{problem} {name!r}: {self.name} has the parameters {', '.join(self.parameters)}")

    def _check_ranges(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            bounds = self._ranges.get(name, POSITIVE)
            if is_concrete(value) and not np.all(bounds.contains(value)):
                raise ValueError(f"{name} must lie in ({bounds.low:g}, {bounds.high:g}), got {show(value)}")

    def _read(self, params: Mapping[str, Any] | None) -> Params:
        """Check a user's parameter values and add the fixed ones."""
        family = self._reading(params or {})
        values = {name: as_floats(value, name) for name, value in (params or {}).items()}
        family._check_names(values, "unknown parameter", family._readable)
        family._check_ranges(values)
        if missing := [name for name in family.free if name not in values]:
            raise ValueError(f"no value is given for {', '.join(missing)} in {family!r}")
        for name in values.keys() & family.fixed.keys():
            if is_concrete(values[name], family.fixed) and not np.allclose(values[name], family.fixed[name], atol=0):
                raise ValueError(f"{name} is fixed in {family!r}, but is given as {show(values[name])}")
        return family._derive(Params(values | family.fixed))

    def _derive(self, params: Params) -> Params:
        """Add the product of two parameters, once both are set."""
        product = self._definition.product
        if product and not self._identified and all(name in params for name in product[1:]):
            return params.with_log(product[0], params.log(product[1]) + params.log(product[2]))
        return params

    def _end(self, params: Params) -> Any:
        return params[self._definition.upper] if self._definition.upper else math.inf

    def _curve(self, name: str, t: Any, params: Params) -> Array:
        """A curve at positive, finite times."""
        return getattr(self._definition.curves, name)(t, params)

    def _curve_anywhere(self, name: str, t: Any, params: Params) -> Array:
        before, after = _LIMITS[name]
        value = self._curve(
            name, jnp.where((t <= 0) | (t == math.inf), jnp.minimum(1.0, self._end(params) / 2), t), params
        )
        return jnp.where(t <= 0, before, jnp.where(t == math.inf, after, value))

    def _evaluate(self, name: str, t: ArrayLike, params: Mapping[str, Any] | None) -> Array:
        return self._curve_anywhere(name, jnp.asarray(t, dtype=float), self._read(params))

    def _time(self, cumulative_hazard: Array, params: Params) -> Array:
        """The time at which -log R reaches ``cumulative_hazard``."""
        if self._definition.time:
            return self._definition.time(cumulative_hazard, params)
        return jnp.exp(self._curve("log_time", fast.log(cumulative_hazard), params))

    def _log_mean(self, params: Params) -> Array:
        if self._definition.log_mean:
            return self._definition.log_mean(params)
        return log_mean_by_quadrature(self._definition.curves, params, self._definition.upper)


_LIMITS = {
    "log_pdf": (-math.inf, -math.inf),
    "log_hazard": (-math.inf, math.nan),
    "log_cdf": (-math.inf, 0.0),
    "log_reliability": (0.0, -math.inf),
    "log_cumulative_hazard": (-math.inf, math.inf),
}


def standard_exponential(key: Array, shape: tuple[int, ...]) -> Array:
    """Exponential draws that are never 0, which would be a failure at time 0."""
    half_step = float(jnp.finfo(jnp.result_type(float)).epsneg)
    return -fast.log(jax.random.uniform(key, shape) + half_step)


def check_family(family: Any) -> None:
    if not isinstance(family, Family):
        raise ValueError(f"family must be a Family such as families.weibull, not {family!r}")
