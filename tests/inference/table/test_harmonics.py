"""A distribution from its Fourier coefficients, as a lattice gives them."""

import numpy as np
import pytest
from scipy import stats

from jaxrel._inference.table import harmonics

ORDERS = np.arange(1.0, harmonics.MOST + 1)


def cdf(series, angle):
    waves = series.cosines * np.sin(ORDERS * angle) + series.sines * ((-1) ** ORDERS - np.cos(ORDERS * angle))
    return 0.5 + (angle / 2 + np.sum(waves / ORDERS)) / np.pi


@pytest.mark.parametrize("frequency", [32, 36, 40])
def test_a_series_stops_before_the_lattices_own_frequency(frequency):
    """A normal density's coefficients come again about that frequency, and beyond it they are smaller than ever."""
    law = stats.norm(0.0, 0.3)
    cosines = sum(size * np.exp(-((0.3 * (ORDERS - j)) ** 2) / 2) for size, j in [(1.0, 0), (0.02, frequency)])
    series = harmonics.truncated(cosines, 0 * cosines)
    assert series.error < 1e-5
    assert max(abs(cdf(series, angle) - law.cdf(angle)) for angle in np.linspace(-1.0, 1.0, 41)) < series.error


def test_two_modes_keep_the_coefficients_that_rise_again():
    series = harmonics.truncated(np.cos(0.3 * ORDERS) * np.exp(-((0.2 * ORDERS) ** 2) / 2), 0 * ORDERS)
    assert abs(cdf(series, 0.4) - stats.norm([-0.3, 0.3], 0.2).cdf(0.4).mean()) < 1e-7
