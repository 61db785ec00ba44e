"""Across the public API: an argument's array is copied, and an array of parameters broadcasts or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from scipy import stats

import jaxrel as rel
from jaxrel import LifeData, families, future, losses, models, plans, priors, targets, terms
from tests.support import KEY, close

WEIBULL = families.weibull
R, T = [2, 0, 1], [1.0, 2.0, 3.0]
MAKERS = {
    "from_times": lambda a: LifeData.from_times(
        a(T), a([1, 0, 1]), a([1, 2, 1]), entry=a([0.1, 0.2, 0.3]), covariates={"x": a(T)}, group=a(R)
    ),
    "weights": lambda a: LifeData.from_times(a(T), weight=a(T), cause=a(R)),
    "from_intervals": lambda a: LifeData.from_intervals(a(T), a([2.0, 3.0, 4.0]), a([1, 2, 1])),
    "Steps": lambda a: rel.Steps(a(T[:2]), a(T)),
    "fix": lambda a: WEIBULL.fix(shape=a(2.0)),
    "observe": lambda a: plans.ProgressiveTypeII(R).observe(a(T)),
    "AdaptiveProgressiveTypeI": lambda a: plans.AdaptiveProgressiveTypeI(a(R), a(1.0)),
    "AdaptiveProgressiveTypeII": lambda a: plans.AdaptiveProgressiveTypeII(a(R), a(1.0)),
    "Arms": lambda a: plans.Arms([(plans.Complete(a(3)), {"x": a(1.0)}), (plans.Complete(3), {"x": a(2.0)})]),
    "BinomialInspection": lambda a: plans.BinomialInspection(a(9), a(T), a(0.3)),
    "ProgressiveHybridTypeII": lambda a: plans.ProgressiveHybridTypeII(a(R), a(1.0)),
    "Lots": lambda a: plans.Lots(plans.TypeI(a(3), a(1.0)), a(2)),
    "Fleet": lambda a: plans.Fleet(a(3), a(1.0), a(4), {"x": a(T)}),
    "Measurements": lambda a: plans.Measurements(a(3), a(T), {"x": a(T)}),
    "Repairs": lambda a: rel.Repairs.from_events(a(R), a(T), a([1, 1, 1])),
    "Readings": lambda a: rel.Readings.from_values(a(R), a(T), a(T)),
    "RankedSet": lambda a: plans.RankedSet(a(3), a(1)).observe(a(T)),
    "Records": lambda a: plans.Records(a(3)).observe(a(T)),
    "BinomialRemovals": lambda a: plans.BinomialRemovals(a(9), a(4), a(0.3)),
    "Complete": lambda a: plans.Complete(a(9)),
    "GeneralizedHybridTypeI": lambda a: plans.GeneralizedHybridTypeI(a(9), a(2), a(4), a(1.0)),
    "GeneralizedHybridTypeII": lambda a: plans.GeneralizedHybridTypeII(a(9), a(4), a(1.0), a(2.0)),
    "GeneralizedProgressiveHybrid": lambda a: plans.GeneralizedProgressiveHybrid(a(R), a(2), a(1.0)),
    "GeneralizedProgressiveHybridTypeII": lambda a: plans.GeneralizedProgressiveHybridTypeII(a(R), a(1.0), a(2.0)),
    "HybridTypeI": lambda a: plans.HybridTypeI(a(9), a(4), a(1.0)),
    "HybridTypeII": lambda a: plans.HybridTypeII(a(9), a(4), a(1.0)),
    "ImprovedAdaptiveProgressive": lambda a: plans.ImprovedAdaptiveProgressive(a(R), a(1.0), a(2.0)),
    "Inspection": lambda a: plans.Inspection(a(9), a(T), a(R[:2])),
    "JointProgressive": lambda a: plans.JointProgressive({"x": a(3), "y": a(3)}, a(R)),
    "BalancedJoint": lambda a: plans.BalancedJoint(["a", "b"], a(R)),
    "ProportionalInspection": lambda a: plans.ProportionalInspection(a(9), a(T), a([0.2, 0.5])),
    "MultiplyTypeII": lambda a: plans.MultiplyTypeII(a(9), a([1, 3, 4])),
    "ProgressiveFirstFailure": lambda a: plans.ProgressiveFirstFailure(a(R), a(2)),
    "ProgressiveHybrid": lambda a: plans.ProgressiveHybrid(a(R), a(1.0)),
    "ProgressiveTypeI": lambda a: plans.ProgressiveTypeI(a(9), a(T), a(R[:2])),
    "ProgressiveTypeII": lambda a: plans.ProgressiveTypeII(a(R), a(1)),
    "RandomCensoring": lambda a: plans.RandomCensoring(a(9), families.exponential, {"rate": a(1.0)}),
    "Sequential": lambda a: plans.Sequential(a(9), lambda i, times, running: 0, lambda times: times[3]),
    "TypeI": lambda a: plans.TypeI(a(9), a(1.0)),
    "TypeII": lambda a: plans.TypeII(a(9), a(4)),
    "UnifiedHybrid": lambda a: plans.UnifiedHybrid(a(9), a(2), a(4), a(1.0), a(2.0)),
    "UnifiedProgressiveHybrid": lambda a: plans.UnifiedProgressiveHybrid(a(R), a(2), a(1.0), a(2.0)),
    "losses": lambda a: [losses.Balanced(losses.Linex(a(1.0)), a(0.3)), losses.Entropy(a(1.0))],
    "targets": lambda a: [targets.reliability(a(T)).at(x=a(1.0)), targets.quantile(a([0.1])), targets.hazard(a(T))],
    "future": lambda a: [future.failures(a(1.0)), future.order_statistic(a(2), a(5))],
    "terms": lambda a: [terms.Linear("x", a(1.0)), terms.Factor("x", a(T))],
    "priors": lambda a: priors.Power(a(1.0)),
    "PartiallyAccelerated": lambda a: models.PartiallyAccelerated(WEIBULL, a(1.0)),
    "Posterior": lambda a: rel.posterior(
        families.exponential, LifeData.from_times(a(T)), {"rate": dist.Gamma(a(2.0), a(1.0))}
    ),
    "Study": lambda a: rel.Study(
        families.exponential,
        {"rate": a(1.0)},
        [plans.Complete(3)],
        {"Bayes": rel.Bayes({"rate": dist.Gamma(a(2.0), a(1.0))})},
        ["rate"],
        4,
        a(0.9),
    ),
}


def test_every_plan_has_a_maker():
    assert set(plans.__all__) - MAKERS.keys() == {"Custom", "Plan", "removal_schemes"}


def arrays_in(item, seen):
    """Every array that can be reached from an object, in a fixed order."""
    if isinstance(item, np.ndarray | jax.Array):
        return [np.array(item)]
    if id(item) in seen or isinstance(item, type) or (callable(item) and hasattr(item, "__code__")):
        return []
    seen[id(item)] = item
    parts = item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else []
    own = (
        vars(item).values()
        if type(item).__module__.startswith(("jaxrel", "numpyro")) and hasattr(item, "__dict__")
        else []
    )
    return [array for part in (*parts, *own) for array in arrays_in(part, seen)]


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("kind", [None, float])
def test_changing_an_argument_afterwards_changes_nothing(name, kind):
    buffers = []
    made = MAKERS[name](lambda values: buffers.append(np.array(values, kind)) or buffers[-1])
    before = repr(made), arrays_in(made, {})
    for buffer in buffers:
        buffer += 1
    np.testing.assert_equal((repr(made), arrays_in(made, {})), before)


@pytest.mark.long
@given(mutually_broadcastable_shapes(num_shapes=3, max_dims=2, max_side=2), st.integers(0, 99))
def test_parameters_broadcast_as_in_numpyro(shapes, seed):
    t, shape, scale = (np.random.default_rng(seed).uniform(0.5, 2.0, size) for size in shapes.input_shapes)
    params, law = {"shape": shape, "scale": scale}, dist.Weibull(scale, shape)
    close(WEIBULL.pdf(t, params), stats.weibull_min.pdf(t, shape, scale=scale))
    close(WEIBULL.quantile(t / 3, params), stats.weibull_min.ppf(t / 3, shape, scale=scale))
    levels = stats.weibull_min.cdf(WEIBULL.sample(KEY, params), shape, scale=scale)
    assert np.shape(levels) == law.batch_shape and np.unique(np.round(levels, 9)).size == np.size(levels)


@pytest.mark.parametrize(
    "name", [name for name in families.__all__ if name.islower() and not callable(getattr(families, name))]
)
def test_every_family_draws_for_each_of_its_parameters_values(name):
    family = getattr(families, name)
    params = dict.fromkeys(family.free, 1.5) | {family.free[-1]: np.full(5, 1.5)}
    assert np.unique(family.sample(KEY, params)).size == 5


@pytest.mark.parametrize("value", [np.ones(128), np.ones((3, 1))], ids=["rows", "grid"])
@pytest.mark.parametrize(
    "call",
    [
        lambda params: rel.log_likelihood(WEIBULL, LifeData.from_times(np.arange(1.0, 129.0)), params),
        lambda params: rel.mle(WEIBULL.fix(scale=params["scale"]), LifeData.from_times(np.arange(1.0, 129.0))),
        lambda params: plans.Complete(128).sample(KEY, WEIBULL, params),
        lambda params: plans.RandomCensoring(128, WEIBULL, params),
        lambda params: rel.Study(
            WEIBULL, params, [plans.Complete(128)], {"MLE": rel.MaximumLikelihood()}, ["shape"], 2
        ),
        lambda params: rel.planning.information(WEIBULL, params, plans.Complete(128)),
    ],
    ids=["log_likelihood", "fix", "plan", "censoring", "study", "information"],
)
def test_an_array_where_one_value_is_needed_is_refused(call, value):
    with pytest.raises(ValueError, match="scale"):
        call({"shape": 2.0, "scale": jnp.asarray(value)})


def test_a_mask_is_not_lost():
    with pytest.raises(ValueError, match="masked at index 1"):
        LifeData.from_times(np.ma.array(T, mask=[0, 1, 0]))
