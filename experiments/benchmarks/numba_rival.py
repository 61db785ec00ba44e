"""The Weibull Newton search as a parallel Numba kernel."""

import numba
import numpy as np


@numba.njit(parallel=True, fastmath=True)
def weibull_newton(times, n):
    size, r = times.shape
    result = np.empty((size, 2))
    for block in numba.prange((size + 99) // 100):
        z = np.empty(r)
        for i in range(100 * block, min(100 * block + 100, size)):
            last, mean, square = np.log(times[i, r - 1]), 0.0, 0.0
            for j in range(r):
                z[j] = np.log(times[i, j]) - last
                mean += z[j] / r
                square += z[j] ** 2 / r
            shape = (1 + 0.28 * (r / n) ** 2) / np.sqrt(square - mean**2)
            for _ in range(50):
                total, first, second = float(n - r), 0.0, 0.0
                for j in range(r):
                    power = np.exp(shape * z[j])
                    total += power
                    first += power * z[j]
                    second += power * z[j] ** 2
                first /= total
                step = (1 / shape + mean - first) / (1 / shape**2 + second / total - first**2)
                shape += step
                if abs(step) < 1e-6 * shape:
                    break
            result[i, 0], result[i, 1] = shape, np.exp(last + (np.log(total / r) + first * step) / shape)
    return result
