"""A fast likelihood for a regression in which log H is linear in log t and the terms, as for a Weibull's scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile import fast, vectors
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Real, Scalar, by_name
from jaxrel._data.life_data import LifeData
from jaxrel._model.params import Params
from jaxrel._numerics import moments
from jaxrel._numerics.linalg import dot, factor
from jaxrel._numerics.special import finite_or
from jaxrel.models._design import Design


class PowerLaw:
    """log H = a + k z + g . x, where z and x are log t and the terms less their values for one unit."""

    def __init__(self, model: Any, data: LifeData, design: Design) -> None:
        assert data.conditions
        self._model, self._design, self._family = model, design, model.base
        kinds = [kind for kind in ("exact", "right") if getattr(data, kind).size]
        logs = computed_once([fast.log(getattr(data, kind).time) for kind in kinds])
        self._time = lax.stop_gradient(logs[0][0])
        self._blocks = [
            (design.centred(model.columns(data.conditions[kind]), log_t - self._time), getattr(data, kind).count)
            for kind, log_t in zip(kinds, logs, strict=True)
        ]
        self._failed = moments.gram(*self._blocks[0])

    def _power(self, params: Params) -> Real:
        """How much log H moves with the logarithm of the exponent's parameter."""
        power = self._family.exponent.power
        return power(params) if power else 1.0

    def _multipliers(self, params: Params) -> Array:
        """How much it moves with each coefficient times its term."""
        linked = np.isin(self._design.names, self._model.slopes(self._family.exponent.name))
        return jnp.where(linked, self._power(params), 1.0)

    def _level(self, params: Params, slopes: Array) -> Array:
        """a."""
        name = self._family.exponent.name
        local = params if name in self._model.ranges else params.with_log(name, params[f"{name}.intercept"])
        return self._family.functions["log_level"](self._time, local) + jnp.sum(slopes * self._design.origin)

    def __call__(self, params: Params) -> Array:
        sums, (k, log_k) = self._failed[0], self._family.functions["time_power"](params)
        slopes = vectors.stack([params[name] for name in self._design.names]) * self._multipliers(params)
        coefficients = jnp.concatenate([jnp.stack([self._level(params, slopes), k]), slopes])
        failures = jnp.sum(coefficients * sums) + sums[0] * (log_k - self._time) - sums[1]
        return failures - moments.exposure(coefficients, self._blocks)

    def start(self) -> Params:
        """Least squares, and then Newton's steps in float32 with a profiled out, where the likelihood is concave."""
        model, exponent = self._model, self._family.exponent
        shape = next((name for name in model.free if name in self._family.ranges and name != exponent.name), None)
        known = 1.0 if shape else self._family.functions["time_power"](Params(model.fixed))[0]
        failed, blocks, known = jax.tree.map(
            lambda x: jnp.asarray(x, jnp.float32), lax.stop_gradient((self._failed, self._blocks, known))
        )
        means = failed[0, 1:] / failed[0, 0]
        spread = failed[1:, 1:] / failed[0, 0] - means * means[:, None]
        trend = finite_or(factor(spread[1:, 1:]).solve(spread[0, 1:]), 0.0)
        k = 1.28 * lax.rsqrt(spread[0, 0] - jnp.sum(trend * spread[0, 1:])) if shape else known
        first, skip = jnp.where(k < 1e3, k, 1.0) * jnp.append(jnp.float32(1), -trend), int(not shape)

        def step(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
            w, _, _, taken = state
            a = -jnp.sum(w * means)
            sums = moments.tilted_gram(jnp.append(a, w), blocks)
            tilted, barrier = sums[0, 1:] / sums[0, 0], (jnp.arange(w.size) == 0) / w[0]
            slope, bend = (
                means - tilted + barrier,
                sums[1:, 1:] / sums[0, 0] - tilted * tilted[:, None] + jnp.diag(barrier**2),
            )
            move = jnp.pad(factor(bend[skip:, skip:]).solve(slope[skip:]), (skip, 0))
            size = jnp.sqrt(jnp.abs(jnp.sum(move * slope)))
            move /= jnp.maximum(1.0, 1.25 * size)
            a += jnp.log(failed[0, 0] / sums[0, 0]) - jnp.sum(
                move * (tilted + dot(bend - jnp.diag(barrier**2), move) / 2)
            )
            return w + move, a, size, taken + 1

        begin = first, jnp.float32(0), jnp.float32(1), 0
        w, a, size, _ = lax.while_loop(lambda state: (state[2] > 1.5e-3) & (state[3] < 8), step, begin)
        # With no maximum in sight, start from no effect at all, and a hazard of about 1 at the unit's time.
        settled = (size < 0.02) & (w[0] > 0)
        w = jnp.where(settled, w, known * (jnp.arange(w.size) == 0)).astype(float)
        params = Params(model.fixed).with_value(shape, w[0]) if shape else Params(model.fixed)
        slopes = by_name(self._design.names, vectors.unstack(w[1:] / self._multipliers(params)))

        def with_log(value: Scalar) -> Params:
            point, name = Params(params | slopes, params.logs), exponent.name
            return point.with_log(name, value) if name in model.ranges else point.with_value(f"{name}.intercept", value)

        a = jnp.where(settled, a, -jnp.sum(w * finite_or(means, 0.0))).astype(float)
        return with_log((a - self._level(with_log(jnp.zeros(())), w[1:])) / self._power(params))
