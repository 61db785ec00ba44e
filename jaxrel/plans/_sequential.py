"""A plan from a user's own rules."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._compile.programs import program
from jaxrel._compile.traced import Traced
from jaxrel._core.arrays import AnyArray, Pair, Real, namespace
from jaxrel._core.checks import whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete, quoted, static
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._model.formula import Code
from jaxrel._model.life_model import standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.model import Model
from jaxrel._model.params import Params
from jaxrel.plans._built_in import Blocks, check_increasing
from jaxrel.plans._ruled import Ruled, tally


class Sequential(Ruled):
    """``n`` units under your own rules, written with ``jax.numpy``.

    Both read ``times``, the n failure times in order, in which those that have not come yet are infinite.

    Parameters
    ----------
    withdraw : ``withdraw(i, times, running)`` is how many of the ``running`` survivors to withdraw at the failure
        ``times[i]``, counting from 0. None withdraws no unit.
    stop : ``stop(times)`` is when the test ends unless another unit fails first. It is asked at the start and after
        each failure, and a time that has passed means at once. None runs until no unit is left.

    Examples
    --------
    >>> plan = Sequential(
    ...     10,
    ...     withdraw=lambda i, times, running: jnp.where(times[i] < 5.0, running // 4, 0),
    ...     stop=lambda times: jnp.minimum(times[3], times[0] + 20.0),
    ... )
    >>> plan.observe([4.1, 7.7])
    LifeData(2 failures, 8 suspensions)
    """

    n: int = static()
    _rules: dict[str, Any] = dataclasses.field(init=False)

    def __init__(
        self, n: int, withdraw: Callable[..., ArrayLike] | None, stop: Callable[[Array], ArrayLike] | None
    ) -> None:
        rules = {name: rule for name, rule in (("withdraw", withdraw), ("stop", stop)) if rule is not None}
        for name, rule in rules.items():
            if not callable(rule):
                raise ValueError(f"{name} must be a function or None, not {quoted(rule)}")
        self._set(n=whole(n, "n"), _rows=whole(n, "n"), _rules={name: Code(rule) for name, rule in rules.items()})
        self._try_rules()

    def _try_rules(self) -> None:
        """Try the rules on tests whose failures come very early, very late, and in between."""
        plan = self.traced()
        for scale in 10.0 ** np.arange(-12, 13, 2) if is_concrete(plan) else ():
            Sequential._followed(plan, scale * (1.0 + np.arange(self.n)) / self.n)

    def traced(self) -> Self:
        inputs = {"withdraw": {"i": np.int32(0), "times": np.zeros(self.n), "running": 0.0}}
        inputs["stop"] = {"times": inputs["withdraw"]["times"]}
        return self._replace(_rules={name: _read(rule, inputs[name], name) for name, rule in self._rules.items()})

    @takes_model
    def sample(self, key: Array, family: Model, params: Mapping[str, object] | None = None) -> LifeData:
        data = super().sample(key, family, params)
        if is_concrete(data) and np.any(np.isnan(data.right.count)):
            Sequential._followed(self.traced(), np.where(np.asarray(data.exact.count) > 0, data.exact.time, np.inf))
        return data

    @property
    def _has_stopping_rule(self) -> bool:
        return True

    def _ordered(self, times: Any) -> Array:
        return check_increasing(times)

    def _walk(self, next_time: Callable[[Array, Array, Array], Pair]) -> tuple[Array, Array, Array]:
        """The failure times, the units withdrawn at each, and the end. A rule sees only what has happened.

        ``next_time(i, running, level)`` gives the next failure, and a number to carry as ``level``.
        """
        withdraw, stop = map(self._rules.get, ("withdraw", "stop"))

        def deadline(times: Array) -> Array:
            return stop.exactly({"times": times}) if stop else jnp.full((), jnp.inf)

        def step(state: Any, i: Array) -> tuple[Any, Array]:
            times, running, end, level = state
            time, level = next_time(i, running, level)
            fails = (running > 0) & (time <= end) & (time < jnp.inf)
            times = lax.dynamic_update_index_in_dim(times, jnp.where(fails, time, jnp.inf), i, 0)
            due = deadline(times)
            goes_on = fails & (due > time) & (running > 1)
            taken = withdraw.exactly({"i": i, "times": times, "running": running - 1}) if withdraw else 0.0
            taken = jnp.where(goes_on, taken, 0.0)
            running = jnp.where(goes_on, running - 1 - taken, 0.0)
            return (times, running, jnp.where(fails, jnp.maximum(due, time), end), level), taken

        never = jnp.full(self.n, jnp.inf)
        start = never, jnp.full((), float(self.n)), deadline(never), jnp.zeros(())
        (times, _, end, _), withdrawn = lax.scan(step, start, jnp.arange(self.n, dtype=jnp.int32))
        return times, withdrawn[: (self.n - 1) * bool(withdraw)], end

    @program
    def _replay(self, times: Array) -> tuple[Real, Real, Real]:
        return self._walk(lambda i, _, level: (times[i], level))

    def _followed(self, times: Any) -> tuple[Any, Any]:
        _, withdrawn, end = self._replay(times)
        if not is_concrete(withdrawn, end):
            return withdrawn, end
        withdrawn, end = np.asarray(withdrawn, float), np.asarray(end, float)
        running = self.n - np.cumsum(withdrawn + 1) + withdrawn
        impossible = _impossible(withdrawn, running)
        if impossible.any():
            i = np.argmax(impossible)
            raise ValueError(
                f"the rule withdraws {withdrawn[i]:g} units at failure {i + 1}, at time {times[i]:g}, with"
                f" {running[i]:g} running. It must give a whole number from 0 to that: use jnp.minimum(..., running)"
            )
        if not end > 0:
            raise ValueError(f"the rule stops the test at time {end:g}: it must give a positive time, or jnp.inf")
        # In float32 the end may be a rounded copy of the last time.
        return withdrawn, np.max(times, where=times.astype(jnp.result_type(float)) == end, initial=float(end))

    def _record(self, times: Any) -> Blocks:
        return self._tally(times, *self._followed(times))

    def _tally(self, times: Any, withdrawn: Any, end: Any) -> Blocks:
        """Where a rule cannot be obeyed, the data are invalid."""
        blocks, xp = tally(self.n, times, withdrawn, end), namespace(times, withdrawn, end)
        time, count = blocks["right"]
        broken = xp.any(_impossible(count, self.n)) | xp.isnan(end)
        return blocks | {"right": Rows(time, xp.where(broken, np.nan, count))}

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        draws = standard_exponential(key, (self.n,))

        def next_time(i: Array, running: Array, hazard: Array) -> Pair:
            hazard += draws[i] / jnp.maximum(running, 1.0)
            return family.time_at(hazard, params), hazard

        return self._tally(*self._walk(next_time))


def _impossible(withdrawn: AnyArray, running: Real) -> AnyArray:
    return (withdrawn != 0) & ~((withdrawn > 0) & (withdrawn <= running) & (withdrawn % 1 == 0))


def _read(rule: Code | Traced, inputs: dict[str, object], name: str) -> Traced:
    if isinstance(rule, Traced):
        return rule
    role = f"{name}({', '.join(inputs)})"
    try:
        inspect.signature(rule.function).bind(*inputs)
    except TypeError:
        raise ValueError(f"the rule must be a function {role}") from None
    traced = Traced.of(lambda given: jnp.asarray(rule(*given.values()), float), inputs, f"the rule {role}")
    if traced.shapes != ((),):
        raise ValueError(f"the rule {role} must give one number, not an array of shape {traced.shapes[0]}")
    return traced
