"""Distributions whose values may be negative. They have their own likelihood, since other models work in log time."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._core.arrays import ByName, Data, Real
from jaxrel._core.record import as_floats, is_concrete, show, static
from jaxrel._core.status import Status, StatusCode, flag
from jaxrel._data.conditions import Conditions
from jaxrel._data.life_data import LifeData, check_single
from jaxrel._model.curves import Curve, Curves
from jaxrel._model.formula import Code, Formula
from jaxrel._model.full import FullModel, Likelihood
from jaxrel._model.life_model import standard_exponential, warn_of_pooling
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import ALL_ROWS, by_row, join
from jaxrel._model.model import Hints
from jaxrel._model.params import Params, ParamValues, Range, read_ranges
from jaxrel._numerics.roots import differentiable_root, with_slope
from jaxrel._numerics.special import finite_or, log_huge

_MOST_PARAMETERS = 4


class RealLineFamily(FullModel, Lifetime):
    """A distribution on the whole real line, such as that of a strength, or of a life that is taken as normal.

    Its quantiles and simulated values may be negative. Give negative data as ``LifeData.from_times(..., signed=True)``.
    It has the estimators, plans and studies of a `Family`, but cannot be part of another model, and has no plots.

    Parameters
    ----------
    name, parameters : as in `Family`. Give a location the range ``(-inf, inf)``.
    cdf : an elementwise ``jax.numpy`` function of ``(t, params)``. It is used as it is typed.
    log_cdf, log_reliability : both of these in place of ``cdf`` keep the digits of the far tails.
    log_pdf : by default a derivative of the above.
    time : t as a function of ``(H, params)``, where H = -log R(t). By default a root search.

    Examples
    --------
    >>> ranges = {"centre": (-np.inf, np.inf), "width": (0, np.inf)}
    >>> def cdf(t, params):
    ...     return 0.5 + jnp.arctan((t - params["centre"]) / params["width"]) / np.pi
    >>> cauchy = RealLineFamily("Cauchy", ranges, cdf=cdf)
    >>> print(f"{cauchy.quantile(0.25, {'centre': 0.0, 'width': 2.0}):.3f}")
    -2.000
    """

    _name: str = static()
    _ranges: tuple[tuple[str, Range], ...] = static()
    _functions: dict[str, Code | Formula]
    _is_built_in: bool = static()

    def __init__(
        self,
        name: str,
        parameters: Sequence[str] | Mapping[str, object],
        *,
        cdf: Curve | None = None,
        log_cdf: Curve | None = None,
        log_reliability: Curve | None = None,
        log_pdf: Curve | None = None,
        time: Curve | None = None,
    ) -> None:
        if bool(cdf) == bool(log_cdf) or bool(log_cdf) != bool(log_reliability):
            raise ValueError("a family on the real line needs cdf, or else both log_cdf and log_reliability")
        if len(ranges := read_ranges(parameters)) > _MOST_PARAMETERS:
            raise ValueError(f"a family on the real line has at most {_MOST_PARAMETERS} parameters: use models.Custom")
        given = {"cdf": cdf, "log_cdf": log_cdf, "log_reliability": log_reliability, "log_pdf": log_pdf, "time": time}
        functions = {role: Code(function) for role, function in given.items() if function}
        is_built_in = all(
            str(getattr(x.function, "__module__", "")).startswith("jaxrel.families.") for x in functions.values()
        )
        self._set(_name=name, _ranges=tuple(ranges.items()), _functions=functions, _is_built_in=is_built_in, fixed={})
        if not is_built_in:
            RealLineFamily._check_rises(self.traced())

    def _check_rises(self) -> None:
        sizes = np.exp(np.linspace(-6.0, 25.0, 32))
        params = self.unbounded(jnp.full(len(self.free), 0.3))
        if is_concrete(cdf := jnp.exp(self.curve("log_cdf", jnp.append(-sizes[::-1], sizes), params))):
            known = np.asarray(cdf)[~np.isnan(cdf)]
            if (
                known.size < 8
                or np.any(np.diff(known) < -1e-6)
                or not (known[0] < 0.01 and 0.99 < known[-1] < 1 + 1e-6)
            ):
                raise ValueError(f"the cdf of {self.name} does not rise from 0 to 1 along the real line")

    @property
    def name(self) -> str:
        return self._name

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    @property
    def hints(self) -> Hints:
        return Hints(well_behaved=self._is_built_in, keeps_digits=self._is_built_in)

    @property
    def life(self) -> Self:
        return self

    @property
    def is_on_real_line(self) -> bool:
        return True

    def traced(self) -> Self:
        if self._is_built_in or not any(isinstance(function, Code) for function in self._functions.values()):
            return self
        names = list(self.ranges)
        read = {
            role: Formula.of(x, names, f"the {role} of {self.name}", pointwise=True)
            for role, x in self._functions.items()
        }
        return self._replace(_functions=read)

    def read_data(self, data: Data) -> LifeData:
        check_single(data, signed=True)
        return data

    def for_data(self, data: LifeData) -> Self:
        warn_of_pooling(self, data.conditions["exact"] if data.conditions else ())
        return self

    def under(self, conditions: Conditions) -> Lifetime:
        return self

    @property
    def curves(self) -> Curves:
        def refuse(*_: object) -> NoReturn:
            raise ValueError(f"this needs positive lives, and those of {self.name} may be negative")

        def log_pdf(t: Array, params: Params) -> Array:
            log_cdf, slope = with_slope(lambda x: self._functions["log_cdf"](x, params))(jnp.asarray(t))
            log_reliability, fall = with_slope(lambda x: self._functions["log_reliability"](x, params))(jnp.asarray(t))
            early = log_cdf < log_reliability
            return jnp.minimum(log_cdf, log_reliability) + jnp.log(jnp.where(early, slope, -fall))

        derived: dict[str, Callable[..., Array]] = {"time": self._searched_time, "log_time": refuse, "log_mean": refuse}
        return Curves(derived | ({} if "cdf" in self._functions else {"log_pdf": log_pdf}) | self._functions)

    def _searched_time(self, hazard: Array, params: Params) -> Array:
        def gap(x: Array) -> Array:
            log_odds = self.curve("log_cdf", jnp.sinh(x), params) - self.curve("log_reliability", jnp.sinh(x), params)
            return log_odds - jnp.log(jnp.expm1(hazard))

        start = jnp.zeros(jax.eval_shape(gap, jnp.zeros(())).shape)
        return jnp.sinh(differentiable_root(gap, start, -log_huge() / 2, log_huge() / 2))

    def curve_anywhere(self, name: str, t: Real, params: Params) -> Array:
        ends = super().curve_anywhere(name, jnp.where(t > 0, jnp.inf, 0.0), params)
        return jnp.where(jnp.isinf(t), ends, self.curve(name, jnp.where(jnp.isinf(t), 0.0, t), params))

    def likelihood(self, data: LifeData) -> Likelihood:
        return _Likelihood(self, data)

    def log_likelihood(self, data: LifeData, params: ParamValues) -> Array:
        model = self.traced()
        return model.likelihood(model.read_data(data))(model.read(params))

    def _evaluate(self, name: str, t: ArrayLike, params: ParamValues | None) -> Array:
        return jnp.exp(self.traced().curve_anywhere(name, jnp.asarray(t, float), self.read(params)))

    def pdf(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """The density at ``t``, which broadcasts against the free parameters in ``params``."""
        return self._evaluate("log_pdf", t, params)

    def cdf(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """F(t)."""
        return self._evaluate("log_cdf", t, params)

    def reliability(self, t: ArrayLike, params: ParamValues | None = None) -> Array:
        """R(t) = 1 - F(t)."""
        return self._evaluate("log_reliability", t, params)

    def quantile(self, p: ArrayLike, params: ParamValues | None = None) -> Array:
        """The value below which a fraction ``p`` lies."""
        if is_concrete(p := as_floats(p, "p")) and not np.all((p > 0) & (p < 1)):
            raise ValueError(f"p must be strictly between 0 and 1, got {show(p)}")
        return self.traced().time_at(-jnp.log1p(-p), self.read(params))

    def sample(self, key: Array, params: ParamValues | None = None, shape: tuple[int, ...] = ()) -> Array:
        """Independent values. ``shape`` broadcasts against the parameters."""
        values = self.read(params)
        shape = np.broadcast_shapes(shape, *map(np.shape, values.values()))
        return self.traced().time_at(standard_exponential(key, shape), values)


class _Likelihood(Likelihood):
    def __call__(self, params: Params) -> Array:
        # A suspension at time 0 is kept apart in the data, but here it says something.
        at_zero = jnp.where(self.data.unused > 0, 0.0, self._centre)
        total = by_row(self.model.curves, self.data, params, ALL_ROWS)
        return total + self.data.unused * self.model.curve("log_reliability", at_zero, params)

    @property
    def _centre(self) -> Array:
        rows = join(*self.data.blocks[:5])
        return jnp.average(rows.time, weights=rows.count)

    def valid(self) -> Array:
        checks = [jnp.all(jnp.isfinite(rows.time) & (rows.count >= 0)) for rows in self.data.blocks]
        return jnp.stack([*checks, *(self.model.ranges[n].contains(x) for n, x in self.model.fixed.items())]).all()

    def flaw(self) -> StatusCode:
        return flag(self.data.failures == 0, Status.NO_FINITE_MLE)

    def starts(self) -> list[Params]:
        """The likeliest of a few points, at which each parameter is a location, a scale, a rate or a shape."""
        model, rows, centre = self.model, join(*self.data.blocks[:5]), self._centre
        spread = jnp.sqrt(jnp.average((rows.time - centre) ** 2, weights=rows.count))
        spread = jnp.where(spread > 0, spread, jnp.abs(centre) + 1)
        # A search measures a location's steps by its size, so it must not start at 0.
        centre += 0.1 * jnp.where(centre < 0, -spread, spread)
        if model.hints.well_behaved:
            return [model.completed({"mu": centre, "sigma": spread})]

        def options(bounds: Range) -> Array:
            if bounds.is_real:
                return jnp.stack([centre, 0.02 + 0 * centre, centre / spread, -centre / spread, 1 / spread])
            sizes = jnp.log(jnp.stack([spread, 1 / spread, spread**2, 4 * spread]))
            return bounds.constrain(jnp.append(sizes, 0.02))[0]

        choices = np.array(list(itertools.product(range(5), repeat=len(model.free))))
        grid: ByName = {name: options(model.ranges[name])[choices[:, i]] for i, name in enumerate(model.free)}
        heights = finite_or(jax.vmap(lambda values: self(model.completed(values)))(grid), -jnp.inf)
        are_locations = ~np.any(choices[:, [model.ranges[name].is_real for name in model.free]], axis=1)
        best = jnp.argmax(jnp.where(are_locations, heights, -jnp.inf)), *jnp.argsort(-heights)[:2]
        return [model.completed({name: column[place] for name, column in grid.items()}) for place in best]
