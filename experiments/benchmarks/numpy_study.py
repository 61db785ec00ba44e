"""A paper's table in NumPy, written by hand for the generalized inverted exponential with a = 2 and b = 1.

It profiles a out of the likelihood, takes Newton's steps in log b, and sums the posterior on a 61 by 61 grid.
"""

import numpy as np


def table(sizes, time, replicates):
    """For each (n, m): the MLE's MSE and coverage for a, and then both Bayes MSEs and the coverage for a and R."""
    rng, h = np.random.default_rng(0), 1e-4

    def g(b, t):
        return -np.log(-np.expm1(-b / t))

    def limits(values, weights):
        order = np.argsort(values, 1)
        mass, values = np.take_along_axis(weights, order, 1).cumsum(1), np.take_along_axis(values, order, 1)
        return [values[np.arange(len(values)), (mass < p).sum(1)] for p in (0.025, 0.975)]

    def block(n, m, size):
        units = np.ones(m)
        units[0] += n - m
        t = -1 / np.log(-np.expm1(-(rng.exponential(size=(size, m)) / units[::-1].cumsum()[::-1]).cumsum(1) / 2))

        def sums(y):
            terms = g(np.exp(y)[..., None], t[:, None])
            return terms @ units, m * y - np.exp(y) * (1 / t).sum(1)[:, None] + terms.sum(-1)

        y = np.zeros((size, 1))
        for _ in range(12):
            total, rest = sums(y + np.array([-h, 0, h]))
            f = rest - m * np.log(total)
            bend = (f[:, 0] - 2 * f[:, 1] + f[:, 2]) / h**2
            y = y + np.clip((f[:, 2] - f[:, 0]) / (2 * h) / np.abs(bend), -0.5, 0.5)[:, None]
        a, sd = m / total[:, 1], (-bend) ** -0.5
        error = np.sqrt(1 / m + (np.log(total[:, 0] / total[:, 2]) / (2 * h) * sd) ** 2)
        y = y + sd[:, None] * np.linspace(-9, 6, 61)
        total, rest = sums(y)
        grid = ((m + 2) / (1 + total))[..., None] * np.exp(np.linspace(-8, 5, 61) / np.sqrt(m + 2))
        height = (m + 2) * np.log(grid) - grid * (1 + total[..., None]) + (rest + 2 * y - np.exp(y))[..., None]
        weights = np.exp(height - height.max((1, 2), keepdims=True)).reshape(size, -1)
        weights /= weights.sum(1, keepdims=True)
        row = [(a - 2) ** 2, abs(np.log(a / 2)) < 1.959964 * error]
        for values, truth in (grid, 2.0), (np.exp(-grid * g(np.exp(y), time)[..., None]), np.exp(-2 * g(1, time))):
            values = values.reshape(size, -1)
            low, high = limits(values, weights)
            mean, linex = (weights * values).sum(1), -np.log((weights * np.exp(-values)).sum(1))
            row += [(mean - truth) ** 2, (linex - truth) ** 2, (low < truth) & (truth < high)]
        return np.mean(row, 1)

    return np.array([np.mean([block(n, m, 500) for _ in range(replicates // 500)], 0) for n, m in sizes])
