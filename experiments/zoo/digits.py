"""A typed family's log density and log reliability, against mpmath at random points."""

import jax
import numpy as np

from experiments.zoo import exact
from experiments.zoo.families import ZOO, family


def agreement(name, count):
    """For each point at which both tails exceed 1e-300, whether both logarithms are right to 1e-9.

    Positive parameters lie between exp(-4) and exp(4). So does half of the times, or of their odds, and the rest go
    three times as far in the logarithm. Where F is small, it is log R, and not R, that must have nine right digits.
    """
    case, model, rng = ZOO[name], family(name), np.random.default_rng(0)
    params = {key: np.exp(rng.uniform(-4, 4, count)) for key in model.free}
    params |= {key: rng.uniform(*bounds, count) for key, bounds in case.ranges}
    x = rng.uniform(-4, 4, count) * rng.choice([1, 3], count)
    t = case.upper / (1 + np.exp(-x)) if case.upper else np.exp(x)
    found = np.transpose(jax.jit(lambda t, p: (model.log_pdf(t, p), model.log_reliability(t, p)))(t, params))
    wanted = [exact.logs(name, *point) for point in zip(t, np.transpose(list(params.values())), strict=True)]
    pairs = [pair for pair in zip(found, wanted, strict=True) if pair[1] is not None]
    return np.array([np.all(abs(ours - right) <= 1e-9 * np.maximum(abs(right), [1, 0])) for ours, right in pairs])
