"""Wear that follows a given curve, at a rate that is lognormal between units (Lu and Meeker, 1993)."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import ByName, Pair
from jaxrel._core.checks import check_choice
from jaxrel._core.record import as_scalar, internal, is_concrete, quoted, static
from jaxrel._data.conditions import Conditions
from jaxrel._model.curves import Curve
from jaxrel._model.formula import Code, Formula
from jaxrel._model.life_model import LifeModel
from jaxrel._model.lifetime import Derived, Lifetime, inverted
from jaxrel._model.model import Hints
from jaxrel._model.params import POSITIVE, Params, Range, read_ranges, without_gradients
from jaxrel._numerics import normal
from jaxrel._numerics.roots import differentiable_root
from jaxrel._numerics.special import LOG_TWO_PI, finite_or, log_huge
from jaxrel.models._wear import DISTANCE, UNIT_SD, Path, Wear

RATE = "rate"
_NODES, _MOST_NODES = 41, 400
_BEYOND = 1e6
"""The wear of a path that has blown up, as a multiple of the distance to the threshold."""


def _saturating(t: Array, params: Params) -> Array:
    return -params["limit"] * jnp.expm1(-params[RATE] * t)


def _exponential(t: Array, params: Params) -> Array:
    return params["size"] * jnp.expm1(params[RATE] * t)


NAMED: dict[str, tuple[Curve, list[str]]] = {
    "saturating": (_saturating, [RATE, "limit"]),
    "exponential": (_exponential, [RATE, "size"]),
}


class PathLife(LifeModel):
    """The time at which the curve reaches the threshold. It also holds the parameters of the readings."""

    formula: Code | Formula
    label: str = static()
    own_ranges: tuple[tuple[str, Range], ...] = static()
    guesses: ByName
    nodes: int = static()

    def __init__(
        self,
        path: Curve | str,
        parameters: Sequence[str] | Mapping[str, object] | None,
        initial: Mapping[str, float] | None,
    ) -> None:
        if isinstance(path, str):
            check_choice(path, "path", tuple(NAMED))
            label, (path, usual) = path, NAMED[path]
            parameters = parameters or usual
        elif callable(path):
            label = "own"
        else:
            raise ValueError(
                f"path must be a function of (t, params), or one of {', '.join(NAMED)}, not {quoted(path)}"
            )
        ranges = read_ranges(parameters or [RATE])
        if RATE not in ranges or not ranges[RATE].is_positive:
            raise ValueError(f"a path needs the positive parameter {RATE!r}, which varies between units")
        for name in ranges.keys() & {"sigma", UNIT_SD, DISTANCE, "power", "start"}:
            raise ValueError(f"Degradation has its own use for the name {name!r}: give the path's parameter another")
        guesses = {name: as_scalar(value, f"initial[{name!r}]") for name, value in (initial or {}).items()}
        for name, value in guesses.items():
            if name not in ranges or (is_concrete(value) and not ranges[name].contains(value)):
                raise ValueError(f"initial gives {quoted(name)}, which is no parameter of the path, or is out of range")
        self._set(formula=Code(path), label=label, own_ranges=tuple(ranges.items()), guesses=guesses)
        self._set(nodes=_NODES, fixed={})
        if label not in NAMED:
            self.traced().check_rises()

    @property
    def name(self) -> str:
        return f"{self.label} path"

    def __repr__(self) -> str:
        return self.name

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self.own_ranges) | dict.fromkeys(("sigma", UNIT_SD, DISTANCE), POSITIVE)

    @property
    def hints(self) -> Hints:
        return Hints((UNIT_SD,), keeps_digits=True)

    @property
    def has_nodes(self) -> bool:
        return True

    def refined(self) -> Self | None:
        return self._replace(nodes=2 * self.nodes - 1) if self.nodes < _MOST_NODES else None

    def traced(self) -> Self:
        if self.label in NAMED or isinstance(self.formula, Formula):
            return self
        names = [name for name, _ in self.own_ranges]
        return self._replace(formula=Formula.of(self.formula.function, names, "the path", pointwise=True))

    def _change(self, t: Array, params: Params) -> Array:
        """A time just above 0 stands for the start, since a power of 0 has no derivative."""
        early = float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.4
        return jnp.abs(self.formula(t, params) - self.formula(jnp.full((), early), params))

    @internal
    def wear_at(self, t: Array, params: Params) -> Array:
        """Where the curve has no value it has blown up, as a crack does. The wear there still grows with the rate."""
        has_value = self._change(lax.stop_gradient(t), without_gradients(params)) < _BEYOND * params[DISTANCE]
        earlier = float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.3
        growth = params.log(RATE) + jnp.log(t)
        beyond = _BEYOND * params[DISTANCE] * jnp.exp(growth - lax.stop_gradient(growth))
        return jnp.where(has_value, self._change(jnp.where(has_value, t, earlier), params), beyond)

    @internal
    def check_rises(self) -> None:
        """Try the curve at ordinary values, since the life follows from its rise with both time and rate."""
        steps = np.exp(np.linspace(-8.0, 8.0, 33))
        usual = {name: self.guesses.get(name, bounds.constrain(0.4)[0]) for name, bounds in self.own_ranges}
        found = self._change(jnp.ones(33) * steps[:, None], Params(usual | {RATE: usual[RATE] * steps}))
        if not is_concrete(found):
            return
        wear = np.asarray(found)
        # Past the point at which it blows up, a formula may come back with values that mean nothing.
        valid = np.cumsum(np.cumsum(~(wear < 1e3 * np.nanmin(wear[wear > 0], initial=1.0) + 1e3), 0), 1) == 0
        for axis, name in enumerate(("time", f"the parameter {RATE!r}")):
            with np.errstate(invalid="ignore"):
                rises = np.diff(np.where(valid, wear, np.nan), axis=axis)
                if np.sum(rises > 0) <= np.sum(rises < -1e-9 * np.nanmax(wear[valid], initial=0.0)):
                    raise ValueError(f"the path must move further from its start as {name} grows, and it does not")

    @internal
    def log_speed_for(self, wear: Array, t: Array, params: Params) -> Array:
        """The logarithm of the factor on the rate with which a unit has this wear at the time ``t``."""

        def gap(shift: Array) -> Array:
            return jnp.log(self.wear_at(t, params.with_log(RATE, params.log(RATE) + shift)) / wear)

        start = jnp.zeros(jax.eval_shape(gap, jnp.zeros(())).shape)
        return differentiable_root(gap, start, -log_huge() / 4, log_huge() / 4)

    def _tails(self, t: Array, params: Params) -> Pair:
        z = -self.log_speed_for(params[DISTANCE], t, params) / params[UNIT_SD]
        return normal.log_cdf(z), normal.log_cdf(-z)

    def _log_time(self, level: Array, params: Params) -> Array:
        """The unit that fails at a low quantile is the one with a high rate."""
        z = normal.at_log_hazard(level)
        own = params.with_log(RATE, params.log(RATE) - params[UNIT_SD] * z)
        return inverted(lambda t, params: jnp.log(self.wear_at(t, params)))(jnp.log(params[DISTANCE]), own)

    def under(self, conditions: Conditions) -> Lifetime:
        return Derived(
            [],
            lambda t, params: jnp.array(True),
            log_cdf=lambda t, params: self._tails(t, params)[0],
            log_reliability=lambda t, params: self._tails(t, params)[1],
            log_time=self._log_time,
        )


class AlongPath(Wear):
    """Wear is the curve at the unit's own rate, and each reading has an independent error of deviation sigma."""

    rate, accumulates = RATE, False

    def __init__(self, life: PathLife) -> None:
        self._life = life

    def typical(self, times: Array, params: Params) -> Array:
        return self._life.wear_at(times, params)

    def log_likelihood(self, path: Path, params: Params) -> Array:
        errors = (path.wear - self.typical(path.time, params)) / params["sigma"]
        return path.total(-(errors**2 + LOG_TWO_PI) / 2 - params.log("sigma"))

    def draw(self, key: Array, times: Array, params: Params) -> Array:
        return self.typical(times, params) + params["sigma"] * jax.random.normal(key, times.shape)

    def start(self, path: Path) -> ByName:
        """Of a few values for the curve's other parameters, the best when each path goes through its last reading."""
        life, is_real, most = self._life, path.count[:, :1], jnp.max(path.wear * path.count)
        others = [(name, bounds) for name, bounds in life.own_ranges if name != RATE]

        def tried(name: str, bounds: Range) -> Array:
            if name in life.guesses:
                return jnp.full(5, life.guesses[name])
            usual = bounds.constrain(jnp.array([0.1, -0.7, 1.1, -2.0, 2.0]))[0]
            sizes = most * jnp.array([1.1, 0.3])
            return usual.at[3:].set(jnp.where(bounds.contains(sizes), sizes, usual[3:]))

        def fitted(values: ByName) -> tuple[Array, ByName]:
            params = Params(values | {RATE: life.guesses.get(RATE, 1 / jnp.max(path.time)), DISTANCE: most})
            last = jnp.maximum(path.wear[:, -1:], 1e-3 * most)
            logs = params.log(RATE) + life.log_speed_for(last, path.time[:, -1:], params)
            errors = path.wear - life.wear_at(path.time, params.with_log(RATE, logs))
            sigma = jnp.sqrt(jnp.sum(path.total(errors**2)) / jnp.sum(path.count))
            mean = jnp.average(logs, weights=is_real)
            deviation = jnp.sqrt(jnp.average((logs - mean) ** 2, weights=is_real))
            found = {RATE: jnp.exp(mean), "sigma": sigma + 1e-3 * most, UNIT_SD: deviation + 0.01}
            return finite_or(sigma, jnp.inf) + jnp.where(deviation > 10, most, 0.0), values | found

        if not others:
            return fitted({})[1]
        every = itertools.product(range(5), repeat=len(others))
        choices = np.array(list(every)) if len(others) < 4 else np.tile(np.arange(5)[:, None], len(others))
        misfit, points = jax.vmap(fitted)({name: tried(name, x)[choices[:, i]] for i, (name, x) in enumerate(others)})
        return jax.tree.map(lambda values: values[jnp.argmin(misfit)], points)
