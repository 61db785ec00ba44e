"""The pieces of a shared table, against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxrel._inference.table import harmonics, lattice, plateau, straightening
from jaxrel._inference.table.frame import Frame, Stretch
from jaxrel._inference.table.knots import Knots
from jaxrel._model.params import POSITIVE
from jaxrel._seam.kernels import Block, some_of
from jaxrel.targets._scale import Scale
from tests.support import close


class Weibull:
    """Kernels in NumPy. A point is a list of shapes, and the scale is 1 times the row's label."""

    def terms(self, kind, rows, shapes):
        scale = rows.label[:, :1]
        law = stats.weibull_min(np.asarray(shapes), scale=scale)
        if kind == "lower":
            return np.log(law.cdf(rows.upper[:, None]) - law.cdf(rows.time[:, None]))
        with np.errstate(all="ignore"):
            return (law.logpdf if kind == "exact" else law.logsf)(rows.time[:, None])

    def breaks(self, kind, label):
        return [], np.inf


def samples(seed, count=40):
    rng = np.random.default_rng(seed)
    label = rng.choice([1.0, 2.0], (count, 6, 1))
    time, units = label[..., 0] * rng.weibull(1.5, (count, 6)), rng.integers(0, 3, (count, 6)).astype(float)
    fixed, lower = np.full((count, 6), 1.2), rng.choice([0.3, 0.6], (count, 6))
    return {
        "exact": Block(time, time, units, label),
        "right": Block(fixed, fixed, 2 - units, label),
        "lower": Block(lower, 2 * lower, units, label),
    }


def log_likelihoods(data, shapes):
    return [
        sum(rows.units[k] @ Weibull().terms(kind, Block(*(x[k] for x in rows)), shapes) for kind, rows in data.items())
        for k in range(len(data["exact"].time))
    ]


@given(st.integers(0, 1000))
def test_weights_times_curves_are_the_log_likelihood_to_within_their_stated_error(seed):
    shapes, data = [0.7, 1.5, 2.5], samples(seed + 1)
    knots = Knots.for_pilot(Weibull(), samples(seed, 200), (2.0, 5.0)).halved()
    weights, curves = knots.weigh(data), knots.curves(Weibull(), shapes)
    errors = np.abs(weights.terms @ curves.terms - log_likelihoods(data, shapes))
    stated = weights.units @ curves.errors
    assert weights.covered.mean() > 0.9 and np.median(stated) < 1e-5
    assert np.all((errors < stated + 1e-11)[weights.covered[:, None] & (stated < 0.5)])


@pytest.mark.parametrize("change", [{"time": 1e-40}, {"time": np.nan}, {"label": 3.0}, {"units": np.nan}])
def test_a_row_that_the_knots_do_not_hold_is_noticed(change):
    data, knots = samples(1), Knots.for_pilot(Weibull(), samples(0, 200), (2.0, 5.0))
    data["exact"] = Block(*(np.array(x) for x in data["exact"]))
    data["exact"].units[7, 0] = 1.0
    for name, value in change.items():
        getattr(data["exact"], name)[7, 0] = value
    assert np.flatnonzero(~knots.weigh(data).covered).tolist() == [7]


def test_a_samples_own_knots_interpolate_nothing():
    one = some_of(samples(3), slice(1))
    knots = Knots.for_one(one)
    close(knots.weigh(one).terms @ knots.curves(Weibull(), [0.3, 9.0]).terms, log_likelihoods(one, [0.3, 9.0]), 1e-13)


def test_a_cliff_gets_an_upper_bound():
    data, knots = samples(1), Knots.for_pilot(Weibull(), samples(0, 200), (2.0, 5.0))
    with np.errstate(all="ignore"):
        weights, curves = knots.weigh(data), knots.curves(Weibull(), [12.0])
    stated = (weights.units @ np.nan_to_num(curves.errors, nan=1.0))[:, 0]
    assert (stated >= 1).any()
    assert np.all((weights.terms @ curves.terms)[:, 0] > np.ravel(log_likelihoods(data, [12.0])) - stated - 1e-9)


@given(st.floats(0.0, np.pi), st.floats(0.05, 0.3))
def test_a_ridge_that_is_too_thin_shows_in_some_alternating_sum(angle, width):
    """The rule's true error is below the square of the largest of those sums, give or take its few frequencies."""
    index = np.stack(np.meshgrid(*[np.arange(-40, 41)] * 2), axis=-1).reshape(-1, 2)
    along, across = (index @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T
    mass = stats.norm.pdf(along, scale=5) * stats.norm.pdf(across, scale=width)
    assert abs(mass.sum() - 1) < 2 * np.abs(lattice.alternating_signs(index) @ mass).max() + 1e-12


def banana(x):
    """A density whose second coordinate follows a curve in its first, ever more closely. Its first mean is 0."""
    centre, width = np.logaddexp(0.0, 2 * x[:, 0]), 0.1 * np.exp(-0.3 * np.tanh(x[:, 0]))
    return stats.norm.pdf(x[:, 0]) * stats.norm.pdf(x[:, 1], centre, width)


def grid(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def straightened_banana():
    x = grid(np.linspace(-4, 4, 81), np.linspace(-1, 9, 101))
    x = x[banana(x) > 1e-4]
    return straightening.fit(x, banana(x)[None] / banana(x).sum(), np.eye(2) / 1600)


def test_a_straightened_lattice_integrates_a_curved_ridge_with_steps_far_longer_than_its_width():
    frame = Frame(np.full(2, 0.4), Stretch(np.full(2, 6.0), np.zeros(2)), straightened_banana())
    index = grid(*[np.arange(-18, 19)] * 2)
    mass = banana(x := frame.points(index)) * np.exp(frame.log_volumes(index))
    assert abs(frame.axes[0, 0]) > 0.3
    close(mass @ np.column_stack([x[:, 0], x[:, 0] ** 2]) / mass.sum(), [0.0, 1.0], rtol=0, atol=1e-4)


@given(st.floats(2.0, 9.0), st.floats(-0.7, 0.7))
def test_a_frames_volumes_are_its_jacobian_and_its_nodes_can_be_found_again(bend, lean):
    frame = Frame(np.array([0.3, 0.5]), Stretch(np.full(2, bend), np.array([lean, -lean])), straightened_banana())
    index = grid(*[np.arange(-10, 11, 5)] * 2)
    slopes = [(frame.points(index + step) - frame.points(index - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    volumes = np.abs(np.linalg.det(np.stack(slopes, axis=-1)))
    close(np.exp(frame.log_volumes(index)), volumes / volumes[len(index) // 2], rtol=1e-5)
    np.testing.assert_array_equal(frame.nearest(frame.points(index)), index)


def test_limits_from_harmonics_are_those_of_a_gamma():
    law, links = stats.gamma(6.0), np.linspace(-6.0, 4.5, 81)
    mass = law.pdf(np.exp(links)) * np.exp(links)
    angles = harmonics.Angles(1.7, 400.0, 0.0, 3.2 / 400)
    series = harmonics.truncated(*(angles.columns(links, 48) @ mass / mass.sum()))
    marginal = harmonics.FourierMarginal(series, angles)

    @jax.jit
    def read():
        return jax.vmap(marginal.quantile)(np.array([0.025, 0.5, 0.975])), marginal.shortest(0.9, Scale(POSITIVE))

    quantiles, shortest = read()
    assert series.error < 1e-6 and not quantiles.code.any() and not shortest.code
    close(law.cdf(np.exp(quantiles.value)), [0.025, 0.5, 0.975], rtol=0, atol=series.error)
    low = optimize.brentq(lambda p: law.pdf(law.ppf(p)) - law.pdf(law.ppf(p + 0.9)), 1e-4, 0.09)
    close(np.exp(shortest.value), law.ppf([low, low + 0.9]), rtol=1e-5)


def test_mass_beyond_the_links_that_fill_the_circle_shows_as_error():
    links = np.linspace(-8.0, 8.0, 161)
    mass = stats.norm.pdf(links) / stats.norm.pdf(links).sum()

    def series(end):
        angles = harmonics.Angles(0.0, 4.0, 0.0, 5.0).filled_by(np.array([-7.0, end]))
        return harmonics.truncated(*(angles.columns(links, 24) @ mass)), angles

    quantile = jax.jit(harmonics.FourierMarginal.quantile)(harmonics.FourierMarginal(*series(7.0)), 0.975)
    close(quantile.value, stats.norm.ppf(0.975), rtol=1e-6)
    assert series(7.0)[0].error < 1e-6 < 1e-3 < series(2.0)[0].error


@given(st.integers(0, 1), st.floats(-1e5, 1e5), st.floats(-5, 5))
def test_lines_follow_a_curved_ridge_between_its_points(axis, along, across):
    def centre(x):
        return x + np.arcsinh(x)

    known = np.sinh(0.3 * np.arange(-45, 46))
    lines = plateau.Lines(axis, 0.0, np.array([1.0, 0.5]), np.roll(np.column_stack([known, centre(known)]), axis, 1))
    point = lines.points(np.array([[along, across]]))[0]
    close(np.roll(point[0], axis), [along, centre(along) + 0.5 * across], rtol=0, atol=0.01)
    close(lines.places(point)[0], [along, across], rtol=0, atol=1e-9)


def test_a_spike_in_a_distribution_is_not_smoothed_away():
    links = np.linspace(-8.0, 8.0, 81)
    mass = stats.norm.pdf(links) / stats.norm.pdf(links).sum()
    angles = harmonics.Angles(0.0, 1e3, 0.0, 8e-3)
    columns = 0.99 * angles.columns(links, 48) @ mass + 0.01 * angles.columns(np.array([1.96]), 48)[..., 0]
    assert harmonics.truncated(*columns).error > 1e-3
