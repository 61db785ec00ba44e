"""Closed-form bounds on the Burr XII MLE."""

import jax.numpy as jnp
from jax import Array

from jaxrel._core.record import as_scalar, is_concrete
from jaxrel._data.life_data import LifeData, check_single
from jaxrel._model.likelihood import weighted


def burr12_bounds(data: LifeData, c: float) -> tuple[Array, Array]:
    """Bounds (low, high) on the MLE of k for a known ``c``, from Theorem 1 of Kim (2006).

    ``data`` come from a general progressive Type-II test. With r unobserved and d observed
    failures, q = log(1 + t^c) at the first observed one and w the sum of that over all other
    units, the MLE solves d / k + r q / (exp(k q) - 1) = w. The bounds solve it with the
    exponential replaced by a quadratic and a cubic. Two misprints in the cubic are corrected.

    Examples
    --------
    >>> from jaxrel import datasets
    >>> print("%.4f %.4f" % burr12_bounds(datasets.burr12_progressive(), c=2.0))
    2.7857 2.7858
    """
    check_single(data)
    c = as_scalar(c, "c")
    several = is_concrete(data) and len(set(map(float, data.left.time[data.left.count > 0]))) > 1
    if data.lower.size or data.is_truncated or several or not data.exact.size or (is_concrete(c) and c <= 0):
        raise ValueError("the bounds need a positive c and a general progressive Type-II test")
    d, r = jnp.sum(data.exact.count), jnp.sum(data.left.count)
    m = d + r
    w = sum(weighted(rows, jnp.log1p(rows.time**c)) for rows in (data.exact, data.right))
    q = jnp.where(r > 0, weighted(data.left, jnp.log1p(data.left.time**c)) / jnp.maximum(r, 1), 1.0)

    rho = (m - 3 * r) * q - 6 * w
    low = jnp.maximum(d / w, 12 * m / (jnp.sqrt(rho**2 + 24 * q * w * m) - rho))

    a, b, constant = (3 * w - d * q) / (w * q), (6 * w - 3 * d * q) / (w * q**2), -6 * m / (w * q**2)
    u, v = a * b / 6 - constant / 2 - (a / 3) ** 3, b / 3 - (a / 3) ** 2
    root = jnp.sqrt(u**2 + v**3)
    high = jnp.cbrt(u + root) - jnp.cbrt(root - u) - a / 3
    return jnp.where(r > 0, low, d / w), jnp.where(r > 0, high, d / w)
