"""The stress levels and allocation that estimate a target best."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program, program_with
from jaxrel._core.arrays import AnyArray, Pair, Values, on_host
from jaxrel._core.checks import as_list, simulation_keys
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_scalar, quoted, show
from jaxrel._core.status import warn
from jaxrel._data.conditions import read_conditions
from jaxrel._inference.classical.optimum import find_optimum
from jaxrel._model.model import Model
from jaxrel._model.params import ParamValues
from jaxrel._numerics.descent import minimise
from jaxrel._numerics.special import eps
from jaxrel._seam.surface import Observed
from jaxrel.planning._information import delta_variance
from jaxrel.plans import Arms, Complete, Plan, TypeI
from jaxrel.plans._information import at_truth, has_formula, of_one_unit, planned
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import quantity

_STARTS = 12


class OptimalPlan(NamedTuple):
    """The best ``plan``, a `plans.Arms`, and the large-sample ``variance`` of the target's MLE under it.

    ``simulated_variance`` is that of the MLEs from simulated tests, taken on the target's link scale and carried
    back by the delta method. ``simulated_error`` is its standard error. ``failed`` is the share of tests with no MLE.

    ``converged`` says whether the search settled.

    >>> import jaxrel as rel
    >>> model = rel.models.Regression(rel.families.exponential, rate=rel.terms.Linear("x"))
    >>> truth, wanted = {"rate.intercept": 0.0, "rate.x": 1.0}, rel.targets.mean_life().at(x=0.0)
    >>> best = rel.planning.optimal_plan(model, truth, wanted, rel.plans.Complete(300), [{"x": 1.0}, {"x": 2.0}])
    >>> [arm.n for arm, _ in best.plan.arms]
    [200, 100]
    """

    plan: Arms
    variance: float
    simulated_variance: float
    simulated_error: float
    failed: float
    converged: bool


@takes_model
def optimal_plan(
    family: Model,
    truth: ParamValues,
    target: TargetLike,
    plan: Plan,
    arms: Sequence[Mapping[str, Any]],
    key: Array | None = None,
    *,
    least: float = 0.0,
    replicates: int = 2000,
) -> OptimalPlan:
    """Choose each arm's stresses and share of the units, to minimise the variance of the target's MLE.

    It follows the gradient from several starts, rounds the allocation, and then simulates the result. It warns if the
    simulation does not confirm the variance, which happens when few failures are expected.

    Parameters
    ----------
    family, truth : a model, and the true values of its free parameters.
    target : a parameter's name, one of `jaxrel.targets`, or a function of the parameters.
    plan : a `plans.TypeI` or `plans.Complete` test of all the units, which the arms divide.
    arms : each arm's conditions. A pair (low, high) gives the limits of one to choose; any other value is kept.
    key : for the simulation. By default a fixed one.
    least : the smallest share of the units in any arm. At 0, an arm that adds nothing is left out.
    replicates : how many tests the simulation runs.

    Examples
    --------
    >>> import jaxrel as rel
    >>> model = rel.models.Regression(rel.families.exponential, rate=rel.terms.Linear("x"))
    >>> truth, wanted = {"rate.intercept": 0.0, "rate.x": 1.0}, rel.targets.mean_life().at(x=0.0)
    >>> best = rel.planning.optimal_plan(model, truth, wanted, rel.plans.Complete(300), [{"x": 1.0}, {"x": 2.0}])
    >>> [arm.n for arm, _ in best.plan.arms]
    [200, 100]
    """
    if type(plan) not in (TypeI, Complete):
        raise ValueError(f"plan must be plans.TypeI or plans.Complete, whose units can be divided, not {quoted(plan)}")
    layout, units = _Layout(as_list(arms, "arms")), plan.n  # type: ignore[attr-defined]
    keys = simulation_keys(jax.random.key(0) if key is None else key, "the simulation", replicates, "replicates")
    count, size = len(layout.arms), len(layout.open)
    if not 0 <= as_scalar(least, "least") * count <= 1:
        raise ValueError(f"least must be between 0 and 1 / {count} for {count} arms, got {show(least)}")
    corners = Arms([(plan, arm) for u in (0.0, 1.0) for arm in layout.conditions(np.full(size, u))])
    model, vector, _ = planned(family, truth, corners)
    if not has_formula(model):
        raise ValueError(f"the information of {model.name} has no formula here: compare plans with rank_plans")
    if (wanted := quantity(target, model)).shape:
        raise ValueError("give one scalar target")

    def log_variance(u: Array, shares: Array) -> Array:
        each = [of_one_unit(model, vector, plan, read_conditions(arm, ())) for arm in layout.conditions(u)]
        return jnp.log(delta_variance(wanted, vector, units * jnp.sum(shares[:, None, None] * jnp.stack(each), axis=0)))

    evaluate, tolerance = program(jax.value_and_grad(log_variance, (0, 1))), eps() ** 0.33

    def both(x: Values) -> tuple[Values, Values]:
        """The last entries are weights, of which only the ratios matter."""
        weights, spare = x[size:], 1 - least * count
        total = max(weights.sum(), 1e-9)
        value, (by_stress, by_share) = on_host(evaluate(x[:size], least + spare * weights / total))
        return value, np.append(by_stress, spare * (by_share - by_share @ weights / total) / total)

    starts = np.random.default_rng(0).uniform(size=(_STARTS if size else 1, size))
    found = [minimise(both, np.append(start, np.full(count, 0.5)), 0.0, 1.0, tolerance) for start in starts]
    best = min(found, key=lambda result: np.nan_to_num(result.value, nan=np.inf))
    if not np.isfinite(best.value):
        raise ValueError("these arms cannot determine every parameter: add one, or widen their limits")
    sizes = _rounded(units * (least + (1 - least * count) * best.x[size:] / best.x[size:].sum()), units * least)

    def stresses(u: Values) -> tuple[Any, Any]:
        value, (by_stress, _) = evaluate(u, sizes / units)
        return value, by_stress

    final = (
        minimise(stresses, best.x[:size], 0.0, 1.0, tolerance) if size else best._replace(value=stresses(starts[0])[0])
    )
    if not np.isfinite(final.value):
        raise ValueError(f"{units} units are too few for these arms: raise least, or test more")
    pairs = zip(sizes.tolist(), layout.conditions(final.x[:size]), strict=True)
    chosen = Arms([(TypeI(n, plan.T) if isinstance(plan, TypeI) else Complete(n), arm) for n, arm in pairs if n])
    return _confirmed(chosen, float(np.exp(final.value)), best.converged and final.converged, wanted, vector, keys)


class _Layout:
    """The arms' conditions as a function of a point in the unit cube."""

    def __init__(self, arms: list[Any]) -> None:
        if not all(isinstance(arm, Mapping) for arm in arms):
            raise ValueError('arms is a list of dicts, such as [{"celsius": (40, 100)}, {"celsius": 100}]')
        self.arms = arms
        self.open = [(i, name) for i, arm in enumerate(arms) for name in arm if isinstance(arm[name], list | tuple)]
        for index, name in self.open:
            ends = [as_scalar(end, f"a limit of {name}") for end in arms[index][name]]
            if len(ends) != 2 or not ends[0] <= ends[1]:
                raise ValueError(f"the limits of {name} must be (low, high), not {quoted(arms[index][name])}")

    def conditions(self, u: AnyArray) -> list[dict[str, object]]:
        arms = [dict(arm) for arm in self.arms]
        for (index, name), share in zip(self.open, u, strict=True):
            low, high = arms[index][name]
            arms[index][name] = low * (1 - share) + high * share
        return arms


def _rounded(sizes: Values, least: float) -> Values:
    """Whole numbers with the same sum, by largest remainder. An arm that would fall below ``least`` comes first."""
    floors = np.floor(sizes + 1e-9)
    order = np.argsort(floors - sizes - (floors < least - 1e-9), kind="stable")
    floors[order[: round(sizes.sum() - floors.sum())]] += 1
    return floors.astype(int)


@program_with(small=0)
def _simulate(wanted: Quantity, truth: Array, plan: Plan, keys: Array) -> Pair:
    """The link of each simulated test's MLE, and the slope of the target in its link."""
    model, params = wanted.model, at_truth(wanted.model, truth)

    def link(key: Array) -> Array:
        data = plan.simulate(key, model, params)
        observed = Observed(model.bound(data), data)
        return wanted.link(observed.params(find_optimum(observed).x))

    return map_in_blocks(link, (keys,)), jnp.exp(wanted.scale.log_slope(wanted.link(params)))


def _confirmed(
    plan: Arms, variance: float, converged: bool, wanted: Quantity, truth: Array, keys: Array
) -> OptimalPlan:
    links, slope = map(np.asarray, _simulate(wanted, truth, plan, keys))
    kept = slope * links[np.isfinite(links)]
    squares = (kept - kept.mean()) ** 2 if kept.size > 1 else np.full(2, np.nan)
    simulated, error = float(squares.mean()), float(squares.std() / squares.size**0.5)
    failed = 1 - kept.size / links.size
    if not converged:
        warn("the search for a plan did not converge, so a better one may exist")
    if failed > 0.01 or not abs(simulated - variance) < 0.25 * variance + 3 * error:
        warn(
            f"simulation does not confirm the plan: {failed:.1%} of the tests had no MLE, and the others had"
            f" {simulated / variance:.3g} times the large-sample variance. Test more units, or for longer."
        )
    return OptimalPlan(plan, variance, simulated, error, failed, converged)
