"""The chance that a test is passed: at a given truth, or under a prior."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.batching import batch
from jaxrel._compile.programs import program
from jaxrel._core.arrays import AnyArray, ByName, Pair, Real
from jaxrel._core.checks import as_list, simulation_keys, whole
from jaxrel._core.record import Record, as_scalar, is_concrete, static
from jaxrel._core.status import Status, flag, warn
from jaxrel._data import protocol
from jaxrel._data.conditions import only
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import choose_method
from jaxrel._inference.bayes.importance.method import Importance
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import Posterior, solve
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.estimate import without_derivative
from jaxrel._inference.reporting import report
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model
from jaxrel._model.params import Params, Range
from jaxrel._model.ready import traced_model, without_data
from jaxrel._numerics.incomplete import log_gamma_tails
from jaxrel._numerics.special import log_sum_exp, nan_unless
from jaxrel._seam.problem import Problem
from jaxrel.losses import SquaredError
from jaxrel.planning._demonstration import log_passing
from jaxrel.plans import TypeI
from jaxrel.plans._conventional import HybridTypeI
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import Plan, traced_plan
from jaxrel.plans._processes import Fleet
from jaxrel.priors._drawn import DrawnTruth
from jaxrel.priors._prior import prepare_prior
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._ready import quantity


class _Passing(Target):
    """1 plus the exact chance of at most so many failures. The 1 makes a method's tolerance an absolute one."""

    plan: Any
    allowed: int = static()

    @classmethod
    def of(cls, model: Any, plan: Any, accept: Any) -> "_Passing | None":
        """None where there is no formula."""
        if callable(accept) or model.lots or type(plan) not in (TypeI, HybridTypeI, Fleet):
            return None
        if isinstance(plan, Fleet):
            poisson = model.repairs.repair == "minimal" and plan.T is not None and (plan.repairs or np.inf) > accept
            return cls(plan, accept) if poisson else None
        return cls(plan, accept) if is_concrete(plan.n) and getattr(plan, "r", plan.n) > accept else None

    def range(self, family: Any) -> Range:
        return Range(0.5, 1e30)

    def logs(self, model: Any, params: Params) -> Pair:
        """Of the chances to pass and to fail."""
        plan, conditions = self.plan, only(self.plan.conditions, model.needs)
        level = jnp.clip(model.under(conditions).curve("log_cumulative_hazard", plan.T, params), -600.0, 60.0)
        if not isinstance(plan, Fleet):
            return log_passing(plan.n, self.allowed, level)
        failed, passed = log_gamma_tails(self.allowed + 1.0, log_sum_exp(jnp.broadcast_to(level, plan.systems)))
        return passed, failed

    def value(self, family: FullModel, params: Params) -> Array:
        return 1 + jnp.exp(self.logs(family, params)[0])

    def log_value(self, family: FullModel, params: Params) -> Array:
        return jnp.log(self.value(family, params))

    def __repr__(self) -> str:
        return "the chance of passing"


class _Outcome(Record):
    """The log-likelihood of knowing only that the test was passed, or failed."""

    passing: _Passing
    model: FullModel
    passed: Real

    @property
    def reads(self) -> frozenset[str]:
        return self.passing.reads(self.model)

    def __call__(self, params: Params) -> Array:
        return jnp.where(self.passed, *self.passing.logs(self.model, params))


def _prepared(model: Any, plan: Plan, accept: Any) -> tuple[FullModel, FullPlan, Any]:
    traced = traced_plan(plan, model := traced_model(model).without_hyperparameters)
    return model.resolved(traced.conditions), traced, accept if callable(accept) else whole(accept, "accept", 0)


def _simulated(model: FullModel, plan: FullPlan, accept: object, keys: Array, truths: ByName) -> Array:
    """Whether each simulated test is passed, as 1 or 0. It is NaN for one whose data are not valid."""

    def passes(key: Array, truth: ByName) -> Array:
        data = plan.simulate(key, model, model.completed(truth))
        if not (callable(accept) or hasattr(data, "failures")):
            raise ValueError(f"{plan!r} counts no failures: give accept as a function of its data")
        verdict = jnp.asarray(accept(data) if callable(accept) else data.failures <= accept)
        if verdict.shape or verdict.dtype != bool:
            raise ValueError(f"accept must give one true or false, but gives {verdict.dtype} of shape {verdict.shape}")
        return nan_unless(protocol.is_valid(data), 1.0 * verdict)

    model, plan, truths = without_derivative((model, plan, truths))
    found = batch(passes)(keys, truths)
    report(flag(jnp.isnan(found).any(), Status.INVALID_INPUT), "the simulated tests")
    return found


def operating_characteristic(
    model: Model, truths: object, plan: Plan, accept: object, key: Array | None = None, replicates: int = 20_000
) -> Array:
    """The chance that the test is passed, at each truth.

    It is exact, and differentiable, for a number of failures in a `plans.TypeI` or `plans.HybridTypeI` test, or in a
    `plans.Fleet` under minimal repair. Otherwise it is a share p of simulated tests, whose standard error is
    sqrt(p (1 - p) / replicates).

    Parameters
    ----------
    model, plan : any model, and the test.
    truths : a list of dicts of the free parameters, or one dict whose values may be arrays.
    accept : the most failures with which a test is passed, or a ``jax.numpy`` function from its data to true or false.
    key, replicates : for the simulation. By default the key is a fixed one.

    Examples
    --------
    >>> from jaxrel import families, plans
    >>> operating_characteristic(families.exponential, {"rate": [0.01, 0.1]}, plans.TypeI(10, 1.0), 0).round(3).tolist()
    [0.905, 0.368]
    """
    listed = [truths] if isinstance(truths, Mapping) else as_list(truths, "truths")
    model, test, accept = _prepared(traced_model(model).reading(listed[0]), plan, accept)
    given = [model.checked(truth) for truth in listed]
    table = given[0] if isinstance(truths, Mapping) else jax.tree.map(lambda *values: jnp.stack(values), *given)
    shape = np.broadcast_shapes(*map(np.shape, table.values()))
    flat = {name: jnp.broadcast_to(table[name], shape).ravel() for name in model.ranges}
    if passing := _Passing.of(model, test, accept):
        return _exactly(passing, model, flat).reshape(shape)
    keys = simulation_keys(jax.random.key(0) if key is None else key, "the simulation", replicates, "replicates")
    every = jnp.tile(keys, math.prod(shape)), {name: jnp.repeat(x, len(keys)) for name, x in flat.items()}
    return _simulated(model, test, accept, *every).reshape(*shape, -1).mean(-1)


@program
def _exactly(passing: _Passing, model: FullModel, truths: ByName) -> Array:
    return jax.vmap(lambda truth: jnp.exp(passing.logs(model, model.derive(Params(truth)))[0]))(truths)


class Assurance(NamedTuple):
    """From `assurance`: the ``probability`` of passing, the ``consumer_risk`` and the ``producer_risk``.

    A risk is None if its level was not given. ``error`` is the largest numerical or Monte Carlo error of the three.

    >>> import numpyro.distributions as dist
    >>> from jaxrel import families, plans
    >>> found = assurance(families.exponential, {"rate": dist.Gamma(1.0, 9.0)}, plans.TypeI(1, 1.0), 0)
    >>> print(f"{found.probability:.3f}")
    0.900
    """

    probability: Array
    consumer_risk: Array | None
    producer_risk: Array | None
    error: Array


def assurance(
    model: Model,
    prior: Any,
    plan: Plan,
    accept: object,
    target: TargetLike | None = None,
    *,
    acceptable: float | None = None,
    rejectable: float | None = None,
    key: Array | None = None,
    replicates: int = 20_000,
) -> Assurance:
    """The chance that the test is passed under a prior, and the posterior risks of its two outcomes.

    The consumer's is that the target is worse than ``rejectable``, given a pass. The producer's is that it is at least
    as good as ``acceptable``, given a fail. Where `operating_characteristic` is exact, all three are integrals, and are
    differentiable in the prior and the plan's time. Otherwise they are simulated.

    Parameters
    ----------
    model, plan, accept, key, replicates : as in `operating_characteristic`.
    prior : a proper prior, or a `Posterior` from earlier data.
    target : what the requirement is about, such as ``targets.reliability(500)``.
    acceptable, rejectable : a good value of the target and a bad one. Their order tells which way is better. If they
        are equal, or only one is given, a life or a reliability is better if larger, and a hazard or a cdf if smaller.
        For a parameter or a function of your own, the better side is that of the products that pass the test.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> from jaxrel import families, plans
    >>> prior = {"rate": dist.Gamma(1.0, 9.0)}
    >>> print(f"{assurance(families.exponential, prior, plans.TypeI(1, 1.0), 0, 'rate', rejectable=0.1)[1]:.3f}")
    0.368
    """
    if (target is None) != (acceptable is None and rejectable is None):
        raise ValueError("the risks need a target, and its acceptable or rejectable value")
    model, test, accept = _prepared(model, plan, accept)
    if isinstance(prior, Posterior) and prior.problem.observed.model.parameters != model.parameters:
        raise ValueError(f"the posterior is that of {prior.family!r}, and not of {model!r}")
    known = prior.problem if isinstance(prior, Posterior) else _before_any_data(model, prior)
    wanted = None if target is None else quantity(target, known.model)
    if wanted and wanted.shape:
        raise ValueError("give one scalar target")
    levels = [None if x is None else as_scalar(x, "a level of the target") for x in (rejectable, acceptable)]
    passing = _Passing.of(known.model, test, accept) if known.names else None
    found: list[Any]
    if passing:
        found = _by_integrals(known, passing, wanted, levels)
        advantage = functools.partial(_advantage_by_integrals, known, passing, wanted)
    else:
        keys = simulation_keys(jax.random.key(0) if key is None else key, "the simulation", replicates, "replicates")
        if isinstance(prior, Posterior):
            truths = prior.sample(jax.random.fold_in(keys[0], 1), len(keys))
        else:
            truths = jax.vmap(DrawnTruth.of(model, prior))(keys)
        simulated = known.observed.model
        passed = _simulated(simulated, test, accept, keys, truths)
        values = wanted and batch(lambda x: wanted.value(simulated.completed(x)))(truths)
        found = [_share(passed, jnp.ones_like(passed))]
        found += [
            None if level is None else _share(values <= level, weights)  # type: ignore[operator]
            for level, weights in zip(levels, (passed, 1 - passed), strict=True)
        ]
        advantage = functools.partial(_advantage_in_draws, values, passed)
    (chance, _), bad, good = found  # type: ignore[misc]
    rises = wanted is None or _more_is_better(wanted.target, levels[0], levels[1], advantage)
    risks = bad and jnp.where(rises, bad[0], 1 - bad[0]), good and jnp.where(rises, 1 - good[0], good[0])
    return Assurance(chance, *risks, jnp.max(jnp.array([pair[1] for pair in found if pair])))  # type: ignore[arg-type]


def _more_is_better(target: Target, rejectable: Any, acceptable: Any, advantage: Callable[[], Array]) -> Real:
    """``advantage`` is above 0 if the target is larger in products that pass the test than in those that fail it."""
    both = rejectable is not None and acceptable is not None
    if both and is_concrete(rejectable, acceptable) and rejectable != acceptable:
        return rejectable < acceptable
    rises: Any = target.more_is_better
    if rises is None:
        gain = lax.stop_gradient(advantage())
        rises = ~(gain < 0)
        if is_concrete(gain) and not abs(gain) > 0:
            warn(f"the test does not show whether more {target!r} is better, as is assumed: give both of its levels")
    return jnp.where(rejectable == acceptable, rises, rejectable < acceptable) if both else rises


def _advantage_in_draws(values: Any, passed: Array) -> Array:
    """The correlation of passing with the target's rank, or 0 if that may be chance."""
    correlation = jnp.corrcoef(jnp.searchsorted(jnp.sort(values), values) * 1.0, passed)[0, 1]
    return jnp.where(jnp.abs(correlation) > 3 / math.sqrt(passed.size), correlation, 0.0)


def _advantage_by_integrals(known: Problem, passing: _Passing, wanted: Any) -> Array:
    """How far the chance of a target above its median in failed products exceeds a half in passed ones."""
    passed, failed = (_given_outcome(lax.stop_gradient(known), lax.stop_gradient(passing), x) for x in (True, False))
    below = passed.summarise(summaries.cdf, wanted.target, failed.median(wanted.target))
    return jnp.where(jnp.abs(0.5 - below.value) > 1e-4 + 3 * below.error, 0.5 - below.value, 0.0)


def _method_for(known: Problem) -> Method:
    return choose_method(known, Quadrature() if len(known.names) <= 3 else Importance())


def _given_outcome(known: Problem, passing: _Passing, passed: bool) -> Posterior:
    return solve(known._replace(tilt=_Outcome(passing, known.model, np.array(passed))), _method_for(known), None)


def _before_any_data(model: FullModel, prior: Any) -> Problem:
    whole_model, checked = prepare_prior(model, prior)
    if not checked.proper or checked.plug_in:
        raise ValueError("assurance needs a dict of proper priors, or a posterior")
    return Problem(whole_model, without_data(model), checked)


def _share(events: Array, weights: Array) -> Pair:
    """With its standard error, which stays above 0 where no event or every event was seen."""
    count = jnp.sum(weights)
    smoothed = (jnp.sum(events * weights) + 1) / (count + 2)
    return jnp.sum(events * weights) / count, jnp.sqrt(smoothed * (1 - smoothed) / count)


def _by_integrals(known: Problem, passing: _Passing, wanted: Any, levels: list[AnyArray | None]) -> list[Pair | None]:
    """The chance of passing, and that of a target below each level, given a pass and given a fail."""
    chance = solve(known, _method_for(known), None).summarise(summaries.estimate, passing, SquaredError())
    found: list[Any] = [(chance.value - 1, chance.error)]
    for level, passed in zip(levels, (True, False), strict=True):
        if level is None:
            found.append(None)
            continue
        below = _given_outcome(known, passing, passed).summarise(summaries.cdf, wanted.target, level)
        found.append((below.value, below.error))
    return found
