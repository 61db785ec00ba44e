"""The density power divergence of Basu, Harris, Hjort and Jones (1998).

Between the model's f and the data's g it is the integral of f^(1 + alpha) - (1 + 1 / alpha) f^alpha g, less a constant.
Under censoring g is the product-limit estimate, as in Basu, Basu and Jones (2006), and the units that outlive the test
make one more cell. For inspections, f and g are the chances of the intervals between them.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._core.arrays import Pair, Real, on_host
from jaxrel._core.record import as_scalar, is_concrete, show
from jaxrel._data.conditions import CAUSE
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import in_use
from jaxrel._inference.classical.criteria.ordering import Ordered, ordered
from jaxrel._model.conditional import lives_by_kind
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import check_life_model
from jaxrel._model.likelihood import weighted
from jaxrel._model.params import Params
from jaxrel._numerics import trapezoid
from jaxrel._numerics.special import eps, log1mexp
from jaxrel._seam.criterion import Minimised, Objective

_LOGITS = np.linspace(-3.6, 3.0, 67)


class Divergence(Minimised):
    alpha: Real

    def __post_init__(self) -> None:
        self._set(alpha=as_scalar(self.alpha, "alpha"))
        if is_concrete(self.alpha) and not 0 < self.alpha <= 2:
            raise ValueError(f"alpha must be from 0 to 2, got {show(self.alpha)}")

    @property
    def title(self) -> str:
        return "minimum density power divergence"

    def check(self, model: FullModel, data: LifeData) -> None:
        check_life_model(model, self.title)
        if model.is_discrete or CAUSE in model.accepts or data.is_truncated:
            raise ValueError(f"{self.title} cannot take a discrete life, causes or truncated data: use jaxrel.mle")
        if data.exact.size and (data.left.size or data.lower.size):
            raise ValueError(f"{self.title} needs failures that are all timed, or all inspected: use jaxrel.mle")
        if data.lower.size and is_concrete(data) and not model.needs and _overlap(on_host(data)):
            raise ValueError(f"{self.title} needs units that were all inspected at the same times: use jaxrel.mle")

    def objective(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        """It tends to the log-likelihood as alpha goes to 0."""
        if data.exact.size:
            return self._timed(model, data), jnp.array(True)
        return self._inspected(model, data) if data.lower.size else (self._inspected_once(model, data), jnp.array(True))

    def _gain(self, log_chance: Array) -> Array:
        return jnp.expm1(self.alpha * log_chance) / self.alpha

    def _cost(self, log_chance: Array) -> Array:
        return jnp.exp((1 + self.alpha) * log_chance) / (1 + self.alpha)

    def _inspected_once(self, model: FullModel, data: LifeData) -> Objective:
        lives = lives_by_kind(model, data)

        def of_block(kind: str, params: Params) -> Array:
            rows = getattr(data, kind)
            failed, running = (lives[kind].curve(x, rows.time, params) for x in ("log_cdf", "log_reliability"))
            gain = self._gain(failed if kind == "left" else running)
            return weighted(rows, gain - self._cost(failed) - self._cost(running))

        return lambda params: sum(
            (of_block(kind, params) for kind in ("left", "right") if getattr(data, kind).size), jnp.zeros(())
        )

    def _timed(self, model: FullModel, data: LifeData) -> Objective:
        rows = ordered(model, data, ("exact", "right"))
        is_failure, life = rows.source < data.exact.size, model.under(rows.conditions)
        (failed, left, size), is_last = _product_limit(rows, is_failure), jnp.roll(rows.first, -1) & (rows.count > 0)
        is_cut, time = is_last & ~is_failure, jnp.where(rows.count > 0, rows.time, rows.time[0])
        # Densities are taken in a typical life, so that nothing depends on the unit of time.
        log_unit = lax.stop_gradient(jnp.average(jnp.log(time), weights=rows.count))
        # Without conditions there is one set, whose last row alone needs the integral.
        ends = slice(None) if model.needs else jnp.argmax(is_last)[None]
        rule = trapezoid.on_the_interval(trapezoid.Rule(np.pi * np.sinh(_LOGITS), 0.1 * np.pi * np.cosh(_LOGITS)))

        def objective(params: Params) -> Array:
            log_reliability = life.curve("log_reliability", time[ends], params)
            # The survivors are spread over as long again as the test took.
            log_density = log_reliability + log_unit - jnp.log(time[ends])
            beyond = jnp.exp(log_reliability + self.alpha * log_density) / (1 + self.alpha)
            tail = jnp.where(is_cut[ends], left[ends] * self._gain(log_density) - size[ends] * beyond, 0.0)
            reach = jnp.where(is_cut[ends], -jnp.expm1(log_reliability), 1.0)
            shares = jnp.clip(reach * rule.points[:, None], eps() ** 2, 1 - eps() ** 0.8)
            nodes = life.time_at(-jnp.log1p(-shares), params)
            powers = jnp.exp(self.alpha * (life.curve("log_pdf", nodes, params) + log_unit))
            integral = reach * jnp.sum(rule.weights[:, None] * powers, axis=0) / (1 + self.alpha)
            seen = self._gain(life.curve("log_pdf", time, params) + log_unit)
            total = jnp.sum(jnp.where(is_last[ends], tail - size[ends] * integral, 0.0))
            return total + jnp.sum(jnp.where(is_failure & (rows.count > 0), failed * seen, 0.0))

        return objective

    def _inspected(self, model: FullModel, data: LifeData) -> tuple[Objective, Array]:
        """The cells lie between the times in the data. The lower ends of the intervals mark some, and hold no unit."""
        kinds = ("left", "upper", "right", "lower")
        rows = ordered(model, data, kinds)
        kind = jnp.asarray(np.repeat(np.arange(4), [getattr(data, name).size for name in kinds]))[rows.source]
        is_used, life = rows.count > 0, model.under(rows.conditions)
        failed, left, size = _product_limit(rows._replace(count=jnp.where(kind < 3, rows.count, 0.0)), kind < 2)
        time, place = jnp.where(is_used, rows.time, rows.time[0]), jnp.arange(kind.size)
        opens = rows.first | (time > jnp.roll(time, 1))
        cell = lax.cummax(jnp.where(opens, place, 0))
        lower = jnp.append(jnp.zeros(data.left.size), data.lower.time)[jnp.where(kind < 2, rows.source, 0)]
        applies = jnp.all(~is_used | (kind >= 2) | (lower == jnp.where(rows.first[cell], 0.0, time[cell - 1])))

        def objective(params: Params) -> Array:
            after = jnp.maximum(life.curve("log_reliability", time, params), math.log(eps()) * 10)
            before = jnp.where(rows.first, 0.0, jnp.roll(after, 1))
            log_chance = (before + log1mexp(jnp.maximum(jnp.where(opens, before - after, 1.0), eps() ** 2)))[cell]
            cells = failed * self._gain(log_chance) - jnp.where(opens, size * self._cost(log_chance), 0.0)
            tails = jnp.where(jnp.roll(rows.first, -1), left * self._gain(after) - size * self._cost(after), 0.0)
            return jnp.sum(jnp.where(is_used, cells + tails, 0.0))

        return objective, applies


def _overlap(data: LifeData) -> bool:
    """Whether some time lies inside another row's interval."""
    left, lower, upper, right = (in_use(rows).time for rows in (data.left, data.lower, data.upper, data.right))
    times = np.unique(np.concatenate([[0.0], left, lower, upper, right]))
    return bool(np.any(times[np.searchsorted(times, np.append(left, upper)) - 1] != np.append(0 * left, lower)))


def _product_limit(rows: Ordered, is_failure: Array) -> tuple[Array, Array, Array]:
    """Within each set of conditions: the units that each row's failures stand for, those left after it, and all."""
    at_risk = rows.reversed().running_sum(rows.count[::-1])[::-1]
    size = at_risk + rows.running_sum(rows.count) - rows.count
    hazard = jnp.where(is_failure & (rows.count > 0), rows.count / jnp.where(at_risk > 0, at_risk, 1.0), 0.0)

    def multiply(first: Pair, second: Pair) -> Pair:
        return jnp.where(second[1], second[0], first[0] * second[0]), first[1] | second[1]

    after = lax.associative_scan(multiply, (1 - hazard, rows.first))[0]
    return size * hazard * jnp.where(rows.first, 1.0, jnp.roll(after, 1)), size * after, size
