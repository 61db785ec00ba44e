"""The lifetime of a unit under given conditions, and the ways in which one lifetime is made from another."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._core.arrays import AnyArray, ByName, Pair, Real, Scalar, Values
from jaxrel._core.record import internal
from jaxrel._model.curves import CURVES, Curve, Curves
from jaxrel._model.params import Params, without_gradients
from jaxrel._numerics import trapezoid
from jaxrel._numerics.roots import differentiable_root
from jaxrel._numerics.special import eps, finite_or, log_huge, log_sum_exp

_LIMITS = {
    "log_pdf": (-math.inf, -math.inf),
    "log_hazard": (-math.inf, math.nan),
    "log_cdf": (-math.inf, 0.0),
    "reliability": (1.0, 0.0),
    "log_reliability": (0.0, -math.inf),
    "log_cumulative_hazard": (-math.inf, math.inf),
}


class Lifetime:
    """A distribution, as plans and targets read it. Its curves take the parameters of the whole model."""

    if TYPE_CHECKING:

        @property
        def curves(self) -> Curves: ...

    @property
    @internal
    def changes(self) -> Sequence[Any]:
        """The times at which the hazard may jump, in order."""
        return ()

    @property
    @internal
    def may_have_parts(self) -> bool:
        """Whether it is made from other lifetimes, so that its density may have several peaks."""
        return False

    @property
    @internal
    def exact_tail(self) -> bool:
        return self.curves.exact_tail

    @internal
    def end(self, params: Params) -> Any:
        """Where the support ends."""
        return self.curves.end(params)

    @internal
    def curve(self, name: str, t: AnyArray, params: Params) -> Array:
        """One of the `Curves` at positive, finite times."""
        return getattr(self.curves, name)(t, params)

    @internal
    def curve_anywhere(self, name: str, t: Any, params: Params) -> Array:
        before, after = _LIMITS[name]
        inside = jnp.where((t <= 0) | (t == math.inf), jnp.minimum(1.0, self.end(params) / 2), t)
        return jnp.where(t <= 0, before, jnp.where(t == math.inf, after, self.curve(name, inside, params)))

    @internal
    def time_at(self, cumulative_hazard: Array, params: Params) -> Array:
        """The time at which -log R reaches ``cumulative_hazard``."""
        if given := self.curves.given.get("time"):
            return given(cumulative_hazard, params)
        return jnp.exp(self.curve("log_time", fast.log(cumulative_hazard), params))

    @internal
    def quantile_anywhere(self, p: Array, params: Params) -> Array:
        """The time by which a fraction ``p`` has failed, which may be 0 or 1."""
        time = self.time_at(-jnp.log1p(-jnp.where((p == 0) | (p == 1), 0.5, p)), params)
        return jnp.where(p == 0, self.curves.support(params).origin, jnp.where(p == 1, self.end(params), time))

    @internal
    def has_digits(self, t: Array, params: Params) -> Array:
        """`Curves.has_digits` of the formula that lies beneath."""
        return self.curves.has_digits(t, params)


class Derived(Lifetime):
    """Curves made from those of other lifetimes. ``log_time`` is always given, and ``log_mean`` is integrated."""

    def __init__(self, sources: Sequence[Lifetime], digits: Curve, changes: Sequence[Real] = (), **given: Any) -> None:
        self._exact_tail, self._digits = all(source.exact_tail for source in sources), digits
        inherited = [*changes, *(change for source in sources for change in source.changes)]
        merged = len(inherited) > len(changes) and len(inherited) > 1
        self._changes = list(jnp.sort(jnp.stack(jnp.broadcast_arrays(*inherited)), axis=0)) if merged else inherited
        self._curves = Curves({"log_mean": functools.partial(_log_mean, self)} | given)

    @property
    def curves(self) -> Curves:
        return self._curves

    @property
    def changes(self) -> Sequence[Real]:
        return self._changes

    @property
    def exact_tail(self) -> bool:
        return self._exact_tail

    @property
    def may_have_parts(self) -> bool:
        return True

    def has_digits(self, t: Array, params: Params) -> Array:
        return self._digits(t, params)


def with_parameters(base: Lifetime, local: Callable[[Params], Params]) -> Lifetime:
    """``base`` at parameters that are a function of the model's."""

    def through(function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda *arguments: function(*arguments[:-1], local(arguments[-1]))

    curves = {name: through(getattr(base.curves, name)) for name in (*CURVES, "log_time", "log_mean")}
    return Derived([base], through(base.has_digits), (), **curves)


def with_hazard(base: Lifetime, log_factor: Callable[[Params], Any]) -> Lifetime:
    """``base`` with its hazard multiplied by a factor."""
    curves = base.curves
    return Derived(
        [base],
        base.has_digits,
        log_cumulative_hazard=lambda t, params: curves.log_cumulative_hazard(t, params) + log_factor(params),
        log_hazard=lambda t, params: curves.log_hazard(t, params) + log_factor(params),
        log_time=lambda level, params: reachable_log_time(base, level - log_factor(params), params),
    )


def reachable_log_time(life: Lifetime, log_level: Array, params: Params) -> Array:
    """``log_time``, or NaN in an upper tail that the formula has rounded away."""
    if life.exact_tail:
        return life.curves.log_time(log_level, params)
    most = math.log(-0.75 * math.log(eps()))
    return jnp.where(log_level > most, jnp.nan, life.curves.log_time(jnp.minimum(log_level, most), params))


def in_steps(
    changes: Sequence[Real], steps: Sequence[Mapping[str, Array]], under: Callable[[Any], Lifetime]
) -> Lifetime:
    """Cumulative exposure: at each change, a unit moves to the age with the same cdf under the next of ``steps``."""
    first, later = under(steps[0]), jax.tree.map(lambda *leaves: jnp.stack(leaves), *steps[1:])

    def walk(age_at: Callable[[Lifetime, Array], Array], point: Array, params: Params) -> tuple[Lifetime, Array, Array]:
        """The step in which a unit has the age that ``age_at`` gives: its lifetime, that age, and time less age."""
        shape = np.broadcast_shapes(np.shape(point), np.shape(changes[0]))

        def advance(
            state: tuple[Mapping[str, Array], Array], step: tuple[Array, Mapping[str, Array]]
        ) -> tuple[Any, None]:
            (current, lag), (change, following) = state, step
            life = under(current)
            age = age_at(life, lag)
            # A change that is not reached is tried at the unit's own age, where the curves have values.
            level = life.curves.log_cumulative_hazard(jnp.minimum(age, change - lag), params)
            moved = following, change - jnp.exp(under(following).curves.log_time(level, params))
            return jax.tree.map(lambda new, old: jnp.where(age > change - lag, new, old), moved, state), None

        start = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), (steps[0], jnp.zeros(())))
        current, lag = lax.scan(advance, start, (jnp.stack(changes), later))[0]
        return under(current), age_at(under(current), lag), lag

    def curve(name: str, t: Array, params: Params) -> Array:
        life, age, _ = walk(lambda _, lag: t - lag, t, params)
        return life.curve(name, age, params)

    def log_time(level: Array, params: Params) -> Array:
        _, age, lag = walk(lambda life, _: jnp.exp(life.curves.log_time(level, params)), level, params)
        return jnp.log(age + lag)

    def digits(t: Array, params: Params) -> Array:
        return first.has_digits(jnp.minimum(t, changes[0]), params)

    return Derived([first], digits, changes, log_time=log_time, **{n: functools.partial(curve, n) for n in CURVES})


def tampered(
    changes: Sequence[Real], steps: Sequence[Mapping[str, Values]], under: Callable[[Any], Lifetime]
) -> Lifetime:
    """The tampered failure rate: in each of ``steps``, a unit has the hazard of one that has always been there."""
    first, later = under(steps[0]), jax.tree.map(lambda *leaves: jnp.stack(leaves), *steps[1:])

    def walk(time_in: Callable[..., Array], point: Array, params: Params) -> tuple[ByName, Array, Array]:
        """The step in which the time from ``time_in`` lies, what the earlier ones add to H, and if there are any."""
        shape = np.broadcast_shapes(np.shape(point), np.shape(changes[0]))

        def advance(
            state: tuple[Mapping[str, Array], Array, Array], step: tuple[Array, Mapping[str, Array]]
        ) -> tuple[Any, None]:
            (current, added, _), (change, following), t = state, step, time_in(*state)
            old, new = (
                under(x).curves.log_cumulative_hazard(jnp.minimum(t, change), params) for x in (current, following)
            )
            moved = following, added + jnp.exp(old) - jnp.exp(new), True
            return jax.tree.map(lambda after, before: jnp.where(t > change, after, before), moved, state), None

        start = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), (steps[0], jnp.zeros(()), False))
        return lax.scan(advance, start, (jnp.stack(changes), later))[0]

    def log_plus(level: Array, added: Array, has_moved: Array) -> Array:
        return level + jnp.log1p(added * jnp.exp(-jnp.where(has_moved, level, 0.0)))

    def log_cumulative_hazard(t: Array, params: Params) -> Array:
        current, added, has_moved = walk(lambda *_: t, t, params)
        return log_plus(under(current).curves.log_cumulative_hazard(t, params), added, has_moved)

    def log_time(level: Array, params: Params) -> Array:
        def within(current: Mapping[str, Array], added: Array, has_moved: Array) -> Array:
            return under(current).curves.log_time(log_plus(level, -added, has_moved), params)

        return within(*walk(lambda *state: jnp.exp(within(*state)), level, params))

    return Derived(
        [first],
        first.has_digits,
        changes,
        log_cumulative_hazard=log_cumulative_hazard,
        log_hazard=lambda t, params: under(walk(lambda *_: t, t, params)[0]).curves.log_hazard(t, params),
        log_time=log_time,
    )


def chosen(choices: Sequence[tuple[Any, Lifetime]]) -> Lifetime:
    """For each row, the lifetime whose mask is true there."""

    def pick(name: str, *arguments: object) -> Array:
        return sum(jnp.where(mask, getattr(life.curves, name)(*arguments), 0.0) for mask, life in choices)  # type: ignore[return-value]

    curves = {name: functools.partial(pick, name) for name in (*CURVES, "log_time", "log_mean")}
    return Derived([life for _, life in choices], lambda t, params: jnp.array(True), (), **curves)


def inverted(log_cumulative_hazard: Curve, guess: Curve | None = None) -> Curve:
    """``log_time``, by Newton's steps inside a bracket. It is infinite at a level that the curve never reaches.

    The search starts at a time of 1, or at the ``guess``, which is a rough ``log_time``.
    """

    def log_time(level: Array, params: Params) -> Array:
        def gap(x: Array) -> Array:
            return log_cumulative_hazard(jnp.exp(x), params) - level

        start = jnp.zeros(jax.eval_shape(gap, jnp.zeros(())).shape)
        if guess:
            start += finite_or(guess(lax.stop_gradient(level), without_gradients(params)), 0.0)
        root = differentiable_root(gap, start, -log_huge(), log_huge())
        return jnp.where(jnp.abs(root) > log_huge() - 1, lax.stop_gradient(root) * jnp.inf, root)

    return log_time


def hazard_nodes(breaks: Sequence[Array], most: Scalar) -> Pair:
    """Cumulative hazards from 0 to ``most``, and weights for a mean over them, which crowd at each of the ``breaks``.

    It is the trapezoid rule in the logit of each segment, so a function may be singular or jump at their ends. Each
    segment has a row.
    """
    ends = jnp.sort(jnp.minimum(jnp.array([0.0, *breaks, most]), most))
    logits, length = np.arange(-40.0, 28.0, 0.25), jnp.diff(ends)[:, None]
    rule = trapezoid.on_the_interval(trapezoid.Rule(logits, np.full(logits.shape, 0.25)))
    hazards = ends[:-1, None] + length * rule.points
    return hazards, length * rule.weights * jnp.exp(-hazards)


def _log_mean(life: Lifetime, params: Params) -> Array:
    """The mean of the quantile function: inf if its tail grows too fast, and NaN if it is rough or out of reach."""
    most = min(-12 * math.log(eps()), 0.9 * math.log(float(jnp.finfo(jnp.result_type(float)).max)))
    breaks = [jnp.exp(life.curves.log_cumulative_hazard(change, params)) for change in life.changes]
    hazards, weights = (x.ravel() for x in hazard_nodes(breaks, most))
    levels = jnp.log(jnp.maximum(hazards, eps() ** 2))
    seen = lax.stop_gradient(life.curves.log_time(levels, params))
    known = jnp.isfinite(seen) & (weights > 0)
    total = log_sum_exp(life.curves.log_time(jnp.where(known, levels, 0.0), params), jnp.where(known, weights, 0.0))
    last = lax.stop_gradient(jnp.max(jnp.where(known, hazards, 0.0)))
    far, slope = jax.jvp(lambda h: life.curves.log_time(jnp.log(h), params) - h, (0.99 * last,), (jnp.ones(()),))
    lost = far - jnp.log(jnp.abs(slope)) - total > math.log(eps()) / 2.5
    lost |= trapezoid.is_rough(jnp.where(known, weights * jnp.exp(seen - total), 0.0).reshape(len(breaks) + 1, -1))
    return jnp.where(
        (slope > -1e-9) | jnp.any((seen == jnp.inf) & (hazards < 20)), jnp.inf, jnp.where(lost, jnp.nan, total)
    )
