"""Hand-written NumPy. It imports no JAX, and works in cache-sized blocks on every core."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

POOL = ThreadPoolExecutor(os.cpu_count())
CELLS = list(
    itertools.product(
        (0.5, 0.7, 0.9), [(10, 10), (10, 8), (10, 5), (20, 20), (20, 15), (20, 5), (30, 30), (30, 25), (30, 20)]
    )
)
LAM = 0.83676


def in_blocks(function, rows, size):
    return np.concatenate(list(POOL.map(function, (rows[i : i + size] for i in range(0, len(rows), size)))))


def weibull_newton(times, n):
    """Shape and scale from Type-II samples, by Newton's method on the profile score."""
    r, z = times.shape[1], np.log(times)
    last = z[:, -1].copy()
    z -= last[:, None]
    squares, mean = z * z, z.mean(axis=1)
    shape = (1 + 0.28 * (r / n) ** 2) / np.sqrt(squares.mean(axis=1) - mean**2)
    power = np.empty_like(z)
    for _ in range(50):
        np.exp(np.multiply(shape[:, None], z, out=power), out=power)
        total = power.sum(axis=1) + (n - r)
        first, second = np.einsum("ij,ij->i", power, z) / total, np.einsum("ij,ij->i", power, squares) / total
        step = (1 / shape + mean - first) / (1 / shape**2 + second - first**2)
        shape += step
        if np.abs(step / shape).max() < 1e-6:
            break
    return np.stack([shape, np.exp(last + (np.log(total / r) + first * step) / shape)], axis=1)


def weibull_levels(times, end, term):
    """Shape, intercept and slope from Type-I tests of shape (tests, levels, units), with the intercept profiled out.

    In the shape k and b = k * slope the likelihood is concave, and each level needs only three sums.
    """
    z, failed = np.log(times / end), times < end
    counts, squares = failed.sum(axis=2), z * z
    total, logs, terms = counts.sum(axis=1), z.sum(axis=(1, 2)), counts @ term
    means, centred = z.mean(axis=2), term - term.mean()
    k = 1.28 / np.sqrt((squares.mean(axis=2) - means**2).mean(axis=1))
    b, power = k * (means @ centred) / (centred @ centred), np.empty_like(z)
    for _ in range(50):
        np.exp(np.multiply(k[:, None, None], z, out=power), out=power)
        weight = np.exp(-b[:, None] * term)
        s0, s1, s2 = (
            weight * x for x in (power.sum(axis=2), *(np.einsum("ijk,ijk->ij", power, y) for y in (z, squares)))
        )
        exposure = s0.sum(axis=1)
        mz, mx = s1.sum(axis=1) / exposure, s0 @ term / exposure
        zz, zx, xx = (
            s2.sum(axis=1) / exposure - mz**2 + 1 / k**2,
            mz * mx - s1 @ term / exposure,
            s0 @ term**2 / exposure - mx**2,
        )
        gk, gb, determinant = 1 / k + logs / total - mz, mx - terms / total, zz * xx - zx**2
        dk, db = (xx * gk - zx * gb) / determinant, (zz * gb - zx * gk) / determinant
        k, b = k + dk, b + db
        if max(np.abs(dk / k).max(), np.abs(db).max()) < 1e-6:
            break
    return np.stack([k, np.log(end) + (np.log(exposure / total) + mz * dk - mx * db) / k, b / k], axis=1)


def triangle_estimates(failures, total, running, end, nodes=25):
    """Table 4.1's six estimates. ``total`` sums -log G over the failures, and ``end`` is -log G at the stop."""

    def mode(shape, rate):
        lam = (shape + running) / (rate + running * end / 2)
        for _ in range(50):
            x = lam * end + 1e-300
            ratio = x / np.expm1(x)
            bend = rate * lam - running * ratio * (1 - x - ratio)
            step = (shape - rate * lam + running * ratio) / bend
            lam = lam * np.exp(np.clip(step, -1, 1))
            if np.abs(step).max() < 1e-6:
                return lam, bend**-0.5

    mle, _ = mode(failures, total)
    centre, scale = mode(failures + 3, total + 3)
    grid = np.linspace(-2.0, 1.55, nodes)
    log_lam = np.log(centre)[:, None] + scale[:, None] * (3 * np.sinh(grid))
    lam = np.exp(log_lam)
    log_weight = (failures + 3)[:, None] * log_lam - (total + 3)[:, None] * lam
    log_weight += running[:, None] * np.log(-np.expm1(-lam * end[:, None]) + 1e-300)
    weight = np.exp(log_weight - log_weight[:, nodes // 2, None]) * np.cosh(grid)
    weight /= weight.sum(axis=1, keepdims=True)
    reliability = -np.expm1(lam * np.log(0.75))
    means = [np.einsum("ij,ij->i", weight, x) for x in (lam, np.exp(-2 * lam), reliability, np.exp(-10 * reliability))]
    return np.stack([mle, means[0], -np.log(means[1]) / 2, 1 - 0.75**mle, means[2], -np.log(means[3]) / 10], axis=1)


def triangle_table(replicates=10_000, block=2000):
    """The MSEs of Table 4.1, simulation included."""
    truth = np.repeat([LAM, 1 - 0.75**LAM], 3)

    def cell(index):
        (stop, (n, r)), rng, squares = CELLS[index], np.random.default_rng(index), 0.0
        limit = -np.log(stop * (2 - stop))
        for _ in range(replicates // block):
            hazard = np.cumsum(rng.standard_exponential((block, r)) / (n - np.arange(r)), axis=1)
            base = -np.log(-np.expm1(-hazard)) / LAM
            seen = base >= limit
            failures = seen.sum(axis=1)
            found = triangle_estimates(
                failures, np.einsum("ij,ij->i", base, seen), n - failures, np.maximum(base[:, -1], limit)
            )
            squares += ((found - truth) ** 2).sum(axis=0)
        return squares / replicates

    return np.array(list(POOL.map(cell, range(len(CELLS)))))


def kie_metropolis(times, steps=5000, warmup=500):
    """Draws of (a, b, lam) under three Gamma(6, 4) priors, with shape (data sets, draws, 3).

    It walks on log(a lam) and log(a / lam), which follows the ridge, with b integrated out and then
    drawn from its gamma. The step is tuned in warm-up.
    """
    rng, (size, n) = np.random.default_rng(0), times.shape
    inverse = -1 / times
    total, work = inverse.sum(axis=1), np.empty_like(times)

    def evaluate(x):
        s = np.exp(x[0])
        np.exp(np.multiply(s[:, None], inverse, out=work), out=work)
        exposure = -np.log(np.subtract(1, work, out=work), out=work).sum(axis=1)
        prior = 6 * x[0] - 8 * np.sqrt(s) * np.cosh(x[1] / 2)
        return prior + n * x[0] + s * total + exposure - (n + 6) * np.log(exposure + 4), exposure + 4

    x, scale, log_step = (
        np.stack([np.log(-1.3 * n / total), np.zeros(size)]),
        np.array([[1.1 / n**0.5], [0.57]]),
        np.full(size, 0.5),
    )
    (value, rate), kept = evaluate(x), np.empty((steps, 3, size))
    for i in range(steps):
        trial = x + np.exp(log_step) * scale * rng.standard_normal((2, size))
        new, new_rate = evaluate(trial)
        accept = new - value > -rng.standard_exponential(size)
        x, value, rate = np.where(accept, trial, x), np.where(accept, new, value), np.where(accept, new_rate, rate)
        if i < warmup:
            log_step += (accept - 0.34) / (i + 10) ** 0.5
        kept[i, :2], kept[i, 2] = x, rate
    product, ratio, rate = kept[warmup:].transpose(1, 2, 0)
    return np.stack(
        [np.exp((product + ratio) / 2), rng.standard_gamma(n + 6, rate.shape) / rate, np.exp((product - ratio) / 2)],
        axis=2,
    )
