"""Minimisation over a box, by optax's L-BFGS."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._core.arrays import Values

Objective = Callable[[Any], tuple[Any, Any]]
"""From a vector to a value and its gradient."""


class Minimum(NamedTuple):
    x: Values
    value: float
    converged: bool


@functools.cache
def _solver() -> tuple[Any, Any]:
    import optax

    solver = optax.scale_by_lbfgs()
    return solver, jax.jit(solver.update)


def minimise(objective: Objective, start: Values, low: float, high: float, tolerance: float) -> Minimum:
    """Converged means that the gradient along every direction still open is below ``tolerance``.

    The line search runs here, not in optax, so that a large objective is compiled once and a
    step into NaN is simply shortened.
    """

    def evaluate(x: Values) -> tuple[float, Values]:
        value, gradient = map(np.asarray, objective(x))
        blocked = ((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0))
        return float(value), np.where(blocked, 0.0, gradient)

    (solver, update), x = _solver(), np.asarray(start, dtype=float)
    state, (value, gradient) = solver.init(x), evaluate(x)
    for _ in range(300):
        if not np.abs(gradient).max() >= tolerance:
            break
        direction, state = update(gradient, state, x)
        direction = np.where(gradient == 0, 0.0, np.asarray(direction))
        if not direction @ gradient > 0:
            direction, state = gradient / np.abs(gradient).max(), solver.init(x)
        direction = direction / max(1.0, np.abs(direction).max())
        for step in 0.5 ** np.arange(30):
            trial = np.clip(x - step * direction, low, high)
            found = evaluate(trial)
            if found[0] < value + 1e-4 * gradient @ (trial - x) and np.all(np.isfinite(found[1])):
                x, (value, gradient) = trial, found
                break
        else:
            break
    return Minimum(x, value, bool(np.abs(gradient).max() < tolerance and np.isfinite(value)))
