"""A family's curves, as the steps that algebra has derived from the one formula that its author typed."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair, Real
from jaxrel._core.record import Record, static
from jaxrel._data.rows import Rows
from jaxrel._model.exponent import Exponent, Totals
from jaxrel._model.params import Names, Params, ParamValues, Range
from jaxrel._numerics.algebra import steps
from jaxrel._numerics.algebra.limits import TIME
from jaxrel._numerics.special import eps, log_sum_exp

_CURVES = ("log_pdf", "log_hazard", "log_cdf", "log_reliability", "log_cumulative_hazard", "log_time", "end")


class Findings(NamedTuple):
    """What trials of a typed formula have shown, at some of its parameters."""

    starts_late: bool = False
    ends_early: bool = False
    """Whether the support may start, or end, at one of the edges."""
    reaches_below_zero: bool = False
    has_several_modes: bool = False

    @property
    def has_moving_support(self) -> bool:
        return self.starts_late or self.ends_early


class Program(NamedTuple):
    role: str | None
    """That of the formula which it replaces, if it replaces one."""
    steps: tuple[steps.Step, ...]
    results: tuple[tuple[str, int], ...]
    """The step that gives each curve."""
    exponent: tuple[str, Any] | None
    upper: str | float | None
    """The parameter or the number at which the support ends. Any other end is one of the results."""
    closed: tuple[tuple[str, Range], ...]
    keeps_digits: bool
    """Whether no step subtracts like numbers, or runs an operation that might."""
    edges: int = 0
    """How many results named ``edge 0``, ``edge 1`` and so on it has. Each has a ``side 0`` and so on, which is the
    sign of a part of the formula that must not be negative."""
    findings: Findings = Findings()

    @property
    def has_costly_tails(self) -> bool:
        """Whether R(t) is a sum over many nodes: an integral of the density, or an incomplete gamma or beta."""
        integrated = self.role is not None and "log_reliability" not in dict(self.results)
        return integrated or any(step[:2] in (("tails", "gamma"), ("tails", "beta")) for step in self.steps)


class Rewritten(Record):
    numbers: Any
    constants: dict[str, Real]
    """Those of the formula that were being traced when it was read."""
    program: Program = static()

    @property
    def curves(self) -> dict[str, "Result | MovingEnd"]:
        findings = self.program.findings
        moving = ["start"] * findings.starts_late + ["end"] * findings.ends_early
        results = {name: Result(self, name) for name, _ in self.program.results if name in _CURVES}
        return results | {name: MovingEnd(self, name) for name in moving}

    @property
    def exponent(self) -> Exponent | None:
        if self.program.exponent is None:
            return None
        power = Result(self, "power") if "power" in dict(self.program.results) else None
        # These totals would have no value for a unit that is suspended before the support starts.
        totals = None if self.program.findings.has_moving_support else self._totals
        return Exponent(*self.program.exponent, power, totals)

    def evaluate(self, names: Names, t: Real, params: ParamValues) -> list[Array]:
        read = {step[1] for step in self.program.steps if step[0] in ("variable", "log_variable")}
        values, logs = ({name: x[name] for name in read & x.keys()} for x in (params, getattr(params, "logs", {})))
        return _evaluate(self, names, jnp.asarray(t, float), values, logs)

    def crossings(self, params: ParamValues) -> list[tuple[Array, Array, Array]]:
        """For each edge, its time, whether the formula gains a value there, and whether it loses one."""
        found = []
        for index in range(self.program.edges):
            (time,) = self.evaluate((f"edge {index}",), 1.0, params)
            real = (time > 0) & (time < jnp.inf)
            around = jnp.multiply.outer(1 + eps() ** 0.5 * np.array([-1.0, 1.0]), jnp.where(real, time, 1.0))
            rank = max([time.ndim, *map(np.ndim, params.values())])
            around = around.reshape(2, *[1] * (rank - time.ndim), *time.shape)
            earlier, later = lax.stop_gradient(self.evaluate((f"side {index}",), around, params)[0])
            found.append((time, real & (earlier < later), real & (earlier > later)))
        return found

    def _totals(self, exact: Rows, censored: Rows) -> Totals:
        blocks = [exact, *([censored] if censored.size else [])]

        def totals(params: Params) -> Pair:
            log_rate, first = self.evaluate(("log_rate", "log_base"), exact.time, params)
            bases = [first, *(self.evaluate(("log_base",), rows.time, params)[0] for rows in blocks[1:])]
            log_rates = jnp.sum(computed_once(exact.count * jnp.where(exact.count > 0, log_rate, 0.0)))
            return log_rates, log_sum_exp(jnp.concatenate(bases), jnp.concatenate([rows.count for rows in blocks]))

        return totals


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(formula: Rewritten, names: Names, t: Array, values: Any, logs: Mapping[str, Array]) -> list[Array]:
    """Jitted so that its many call sites trace it once."""
    wanted, values = [dict(formula.program.results)[name] for name in names], values | formula.constants | {TIME: t}
    for name, bounds in formula.program.closed:
        values |= {name: _just_inside(values[name], bounds)} if name in values else {}
    found = steps.run(formula.program.steps, wanted, formula.numbers, values, logs)
    return [jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, t.shape)) for x in found]


def _just_inside(value: Array, bounds: Range) -> Array:
    """At the very end of its range a parameter may make a logarithm infinite, which has no derivative."""
    low, high = (
        end + side * (4 * eps() * abs(end) + eps() ** 2.2) if math.isfinite(end) else end
        for end, side in zip(bounds, (1, -1), strict=True)
    )
    return value + lax.stop_gradient(jnp.clip(value, low, high) - value)


class Result(Record):
    """One curve of a `Rewritten` formula."""

    formula: Rewritten
    name: str = static()

    def __call__(self, *arguments: Any) -> Array:
        """The time, unless it is a function of the parameters alone, and then the parameters."""
        *time, params = arguments
        return self.formula.evaluate((self.name,), time[0] if time else 1.0, params)[0]

    def from_log(self, log_t: Array, params: Params) -> Array:
        """The curve at a time whose logarithm is known exactly."""
        return self(jnp.exp(log_t), Params(params, params.logs | {TIME: log_t}))


class MovingEnd(Record):
    """The ``start`` or the ``end`` of a support that moves with the parameters."""

    formula: Rewritten
    name: str = static()

    def __call__(self, params: Params) -> Array:
        crossings = self.formula.crossings(params)
        if self.name == "start":
            return functools.reduce(jnp.maximum, [jnp.where(gains, time, 0.0) for time, gains, _ in crossings])
        return functools.reduce(jnp.minimum, [jnp.where(loses, time, jnp.inf) for time, _, loses in crossings])


def programs_in(model: object) -> list[Program]:
    """The rewritten program of each typed formula in a model."""
    formulas = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Rewritten))
    return [formula.program for formula in formulas if isinstance(formula, Rewritten)]
