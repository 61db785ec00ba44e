"""A term for each row, in the order given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, models, plans, terms
from tests.support import close

# An interval, a suspension, a failure, an empty row, a left-censored row, a late entrant and an unused unit.
LOWER = np.array([1.0, 4.0, 2.0, 5.0, 0.0, 3.0, 0.0])
UPPER = np.array([2.5, np.inf, 2.0, 5.0, 1.5, 3.0, np.inf])
COUNT, ENTRY = np.array([1, 3, 1, 0, 2, 1, 1]), np.array([0.5, 0, 0, 0, 0, 2.0, 0])


def by_scipy(scale, rows=slice(None)):
    life = stats.weibull_min(1.5, scale=scale)
    chance = np.where(LOWER == UPPER, life.pdf(LOWER), life.sf(LOWER) - life.sf(UPPER))
    return (COUNT * np.log(chance / life.sf(ENTRY)))[rows]


def mixed_rows(rows=slice(None), **conditions):
    return LifeData.from_intervals(LOWER[rows], UPPER[rows], COUNT[rows], entry=ENTRY[rows], **conditions)


@given(st.permutations(range(7)))
def test_terms_follow_the_rows(order):
    scale, order = np.arange(2.0, 9.0), np.array(order)
    found = rel.log_likelihood(families.weibull, mixed_rows(order), {"shape": 1.5, "scale": scale[order]}, True)
    close(found, by_scipy(scale, order), atol=1e-15)


def test_they_add_up_to_the_likelihood():
    params = {"shape": 1.5, "scale": 3.0}
    close(families.weibull.log_likelihood(mixed_rows(), params), by_scipy(3.0), atol=1e-15)
    close(rel.log_likelihood(families.weibull, mixed_rows(), params), by_scipy(3.0).sum())


def test_covariates_groups_and_a_subset():
    x, group = np.arange(7.0), np.array(list("abababa"))
    model = models.Regression(families.weibull, scale=terms.Linear("x"))
    params = {"shape": 1.5, "scale.intercept": 1.0, "scale.x": 0.1}
    data = mixed_rows(covariates={"x": x}, group=group)
    close(rel.log_likelihood(model, data, params, True), by_scipy(np.exp(1 + 0.1 * x)), atol=1e-15)
    close(rel.log_likelihood(model, data.at(group="b"), params, True), by_scipy(np.exp(1 + 0.1 * x), [1, 5]))
    groups = models.Groups(dict.fromkeys("ab", families.weibull), shared=["shape"])
    found = rel.log_likelihood(groups, data, {"shape": 1.5, "a.scale": 2.0, "b.scale": 5.0}, True)
    close(found, by_scipy(np.where(group == "a", 2.0, 5.0)), atol=1e-15)


def test_competing_risks():
    model = models.CompetingRisks(dict.fromkeys("ab", families.exponential))
    data = LifeData.from_times([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 1], cause=["b", None, None, "a"])
    found = rel.log_likelihood(model, data, {"a.rate": 0.2, "b.rate": 0.3}, True)
    close(found, np.log([0.3, 1, 0.5, 0.2]) - 0.5 * np.arange(1, 5))


def test_a_plans_failures_come_first():
    data = plans.ProgressiveTypeII([2, 0, 1]).observe([1.0, 2.0, 4.0])
    close(rel.log_likelihood(families.exponential, data, {"rate": 1.0}, True), [-1, -2, -4, -2, -4])


def test_traced_data_and_derivatives():
    time, failed, rate = np.array([3.0, 1.0, 2.0]), np.array([0, 1, 1]), np.array([0.5, 2.0, 4.0])

    def terms_of(data, rate):
        return rel.log_likelihood(families.exponential, data, {"rate": rate}, pointwise=True)

    expected, data = failed * np.log(rate) - rate * time, LifeData.from_times(time, failed)
    close(jax.jit(lambda *columns: terms_of(LifeData.from_times(*columns), rate))(time, failed), expected)
    close(jax.jit(terms_of)(data, rate), expected)
    close(jax.vmap(terms_of, (0, None))(LifeData.stack([data, data]), rate), [expected] * 2)
    close(jax.jacrev(terms_of, 1)(data, jnp.array(rate)), np.diag(failed / rate - time))
    assert np.isnan(jax.jit(terms_of)(data, rate[:2])).all()
    with pytest.raises(ValueError, match="number of rows is not known"):
        jax.jit(terms_of)(data, 1.0)


@pytest.mark.parametrize("shape", [(6,), (128,), (7, 1)])
def test_a_parameter_of_another_shape_is_refused(shape):
    with pytest.raises(ValueError, match="one for each of the 7 rows"):
        rel.log_likelihood(families.weibull, mixed_rows(), {"shape": 1.5, "scale": np.ones(shape)}, True)


def test_a_users_model_gives_its_own_terms():
    def own(data, p):
        return -p["rate"] * data["hours"]

    model, data = models.Custom("own", ["rate"], own), {"hours": [1.0, 2.0]}
    close(rel.log_likelihood(model, data, {"rate": 3.0}), -9)
    close(rel.log_likelihood(model, data, {"rate": [3.0, 4.0]}, pointwise=True), [-3, -8])
    with pytest.raises(ValueError, match="is a sum"):
        rel.log_likelihood(models.Custom("own", ["rate"], lambda *x: own(*x).sum()), data, {"rate": 3.0}, True)


def test_a_typed_cdf_keeps_its_digits():
    typed = families.Family("typed", ["rate"], cdf=lambda t, p: 1 - jnp.exp(-p["rate"] * t))
    close(rel.log_likelihood(typed, LifeData.from_times([500.0], [0]), {"rate": 1.0}), -500)
