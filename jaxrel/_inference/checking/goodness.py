"""Goodness of fit under censoring."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import TABLE, program_with
from jaxrel._core.arrays import AnyArray, ByName, Pair
from jaxrel._core.checks import as_threefry, check_choice, check_key, simulation_keys
from jaxrel._core.record import Record, static
from jaxrel._core.status import Status, as_status, flag, no_flag, usable, worst
from jaxrel._data.life_data import LifeData, assemble
from jaxrel._data.reshaping import has_padding
from jaxrel._data.rows import Rows
from jaxrel._inference.checking import distances
from jaxrel._inference.checking.residuals import on_hazard_scale
from jaxrel._inference.classical.bootstrap import refits
from jaxrel._inference.classical.choices import check_own
from jaxrel._inference.classical.criteria import own_criterion
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.nonparametric.kaplan_meier import kaplan_meier
from jaxrel._inference.reporting import report
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import check_life_model, standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import join
from jaxrel._model.params import Params
from jaxrel._numerics.special import eps, nan_unless
from jaxrel._seam.surface import Observed
from jaxrel.plans import Plan
from jaxrel.plans._built_in import Blocks, BuiltInPlan, unit_times
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import plan_of
from jaxrel.priors._drawn import DrawnTruth, is_drawn

if TYPE_CHECKING:
    from jaxrel._inference.bayes.posterior import Posterior

_MOST_UNITS = 20_000


class GoodnessOfFit(NamedTuple):
    """The result of `goodness_of_fit`. A small ``p_value`` of the ``statistic`` is evidence against the family.

    ``failed`` counts the resamples that had no fit and are left out, and ``status`` is a `Status`.

    >>> import jax
    >>> import jaxrel as rel
    >>> found = rel.goodness_of_fit(rel.mle(rel.families.exponential, rel.datasets.carbon_fibres()), jax.random.key(0))
    >>> bool(found.p_value < 0.01)
    True
    """

    statistic: Array
    p_value: Array
    failed: Array
    status: Any


def goodness_of_fit(
    fit: "Fit | Posterior",
    key: Array,
    plan: Plan | None = None,
    resamples: int = 1000,
    *,
    statistic: str | own_criterion.Function | None = None,
    prior: Mapping[str, object] | None = None,
) -> GoodnessOfFit:
    """Test a family against its data, by how often simulated tests have a statistic that is as large.

    For a fit this is the parametric bootstrap, and each resample is fitted anew. For a posterior it is a predictive
    check: each draw is judged on the real data and on a test simulated from it, and ``statistic`` is the mean over the
    draws. That p-value stays nearer to 1/2 than a test's does.

    With a ``plan`` the resamples replay it. Without one, a suspended unit keeps its time, and a failed one gets a later
    time from the Kaplan-Meier estimate of the suspensions (Davison and Hinkley 1997); that needs exact failure times.
    A late entrant keeps its age at entry.

    Parameters
    ----------
    fit : a fit or a posterior of life data.
    key : a random key.
    plan : the plan that produced the data, if it is known.
    resamples : how many tests to simulate.
    statistic : by default Cramer-von Mises, which sums the squared gap between the fitted and the product-limit cdf
        over the failures. ``"ks"`` takes the largest gap, and ``"ad"`` weighs the tails. A complete sample has these as
        in `distances`, and also ``"a_star"`` and ``"w_star"``. Or give a ``jax.numpy`` function of ``(data, params)``.
    prior : draw the parameters from this prior instead, to see whether it expects such data. The statistic should then
        be one of the data alone.

    Examples
    --------
    >>> import jax
    >>> import jaxrel as rel
    >>> found = rel.goodness_of_fit(rel.mle(rel.families.exponential, rel.datasets.carbon_fibres()), jax.random.key(0))
    >>> bool(found.p_value < 0.01)
    True
    """
    replayed, keys = (
        _replay(fit, plan, "goodness_of_fit"),
        simulation_keys(key, "goodness_of_fit", resamples, "resamples"),
    )
    model, measure = _model(fit), _measure(fit, statistic)
    if measure.own and has_padding(fit.data):
        measure.own.check_padding(model, fit.data)
    elif measure.own:
        typical = fit.params if isinstance(fit, Fit) else jax.tree.map(lambda x: x[0], _draws(fit, key, 1, None))
        check_own(measure.own, model, replayed, model, {name: typical[name] for name in model.free})
    if isinstance(fit, Fit) and prior is None:
        result = _test(fit.observed, fit.optimum, replayed, keys, measure)
    else:
        result = _predictive(Observed(model, fit.data), _draws(fit, key, keys.size, prior), replayed, keys, measure)
    report(result.status, "goodness of fit")
    return result._replace(status=as_status(result.status))


def replicated(
    result: "Fit | Posterior", key: Array, plan: Plan | None, count: int, prior: Mapping[str, object] | None
) -> LifeData:
    """Stacked tests like the real one."""
    replayed, key = _replay(result, plan, "a predictive check"), check_key(key, "a predictive check")
    return _tests(_model(result), _draws(result, key, count, prior), replayed, jax.random.split(key, count))


def _model(result: "Fit | Posterior") -> FullModel:
    return result.family.without_hyperparameters.identified()


def _replay(result: "Fit | Posterior", plan: Plan | None, user: str) -> FullPlan:
    from jaxrel._inference.bayes.posterior import Posterior

    if not isinstance(result, Fit | Posterior) or np.ndim(result.status):
        raise ValueError(f"{user} needs one result of jaxrel.mle or jaxrel.posterior")
    check_life_model(model := _model(result), user)
    if model.is_discrete or result.data.cutoff.size:
        raise ValueError(f"{user} cannot take a discrete life, or right-truncated data such as lower records")
    if plan is not None:
        return plan_of(model, result.data, plan, user)
    if model.needs:
        raise ValueError(f"for a model with covariates or groups, {user} needs plan=plans.Arms(...)")
    return _Conditional.of(result.data)


def _draws(result: "Fit | Posterior", key: Array, count: int, prior: Mapping[str, object] | None) -> ByName:
    """Of the identified parameters."""
    model, key = result.family.without_hyperparameters, jax.random.fold_in(key, 2**32 - 7)
    if prior is not None:
        if not is_drawn(prior):
            raise ValueError('prior must be a dict of proper distributions, such as {"rate": dist.Gamma(2.0, 1.0)}')
        values = jax.vmap(DrawnTruth.of(model, prior))(jax.random.split(as_threefry(key), count))
    elif isinstance(result, Fit):
        values = {name: jnp.full(count, value) for name, value in result.params.items()}
    else:
        values = result.sample(key, count)
    params = model.reading(values).completed(values)
    return {name: jnp.broadcast_to(params[name], count) for name in model.identified().free}


class _Measure(Record):
    name: str = static()
    is_of_complete_sample: bool = static()
    own: own_criterion.OwnCriterion | None

    def __call__(self, observed: Observed, x: Array) -> Array:
        if self.own:
            return -self.own.objective(observed.model, observed.data)[0](observed.params(x))
        if self.is_of_complete_sample:
            return distances.statistics(observed, x)[self.name]
        return _from_product_limit(self.name, observed, x)


def _measure(result: "Fit | Posterior", statistic: str | own_criterion.Function | None) -> _Measure:
    if callable(statistic):
        return _Measure("", False, own_criterion.OwnCriterion.of(statistic, _model(result), result.data))
    if statistic is None:
        return _Measure("cvm", False, None)
    check_choice(statistic, "statistic", distances.STATISTICS)
    if (reason := distances.why_undefined(result)) and statistic not in ("ks", "ad", "cvm"):
        raise ValueError(reason)
    return _Measure(statistic, not reason, None)


def _from_product_limit(name: str, observed: Observed, x: Array) -> Array:
    # Units under different conditions are pooled as residuals.
    pooled = bool(observed.model.needs)
    data = on_hazard_scale(observed, x) if pooled else observed.data
    blocks = data.left, data.upper, data.exact, data.right
    time, count = join(*blocks)
    kind: AnyArray = np.repeat([0, 0, 1, 2], [rows.size for rows in blocks])
    order = jnp.argsort(time, stable=True)
    time, count, kind = time[order], count[order], jnp.asarray(kind)[order]
    waiting = jnp.sum(data.entry.count * (data.entry.time >= time[:, None]), axis=1)
    failed, at_risk = jnp.where(kind < 2, count, 0.0), jnp.maximum(jnp.cumsum(count[::-1])[::-1] - waiting, 1.0)
    after = jnp.cumprod(jnp.maximum(1 - failed / at_risk, 0.0))
    jump = jnp.append(1.0, after[:-1]) - after
    fitted = jnp.exp(-time if pooled else observed.model.under({}).curve("log_reliability", time, observed.params(x)))
    if data.entry.size:
        # The product-limit estimate starts at the first entry, if no unit was watched from new.
        first = jnp.min(jnp.where(data.entry.count > 0, data.entry.time, jnp.inf))
        late = jnp.sum(data.entry.count) == jnp.sum(count)
        fitted /= jnp.exp(late * observed.model.under({}).curve("log_reliability", first, observed.params(x)))
    if name == "ks":
        before = jnp.where(kind == 1, jnp.abs(after + jump - fitted), 0.0)
        return jnp.max(jnp.where(failed > 0, jnp.maximum(jnp.abs(after - fitted), before), 0.0))
    # Tied failures count as if they came one by one, each at the middle of its own step.
    timed = (after + jump / 2 - fitted) ** 2 + jump**2 * (1 - 1 / jnp.maximum(failed, 1.0) ** 2) / 12
    weights = failed / jnp.maximum(fitted * (1 - fitted), eps()) if name == "ad" else failed
    return jnp.sum(weights * jnp.where(kind == 1, timed, (after - fitted) ** 2))


def _compared(observed: Array, simulated: Array, code: Array) -> GoodnessOfFit:
    failed = jnp.sum(jnp.isnan(simulated - observed) & (simulated != observed))
    code = worst(code, flag(failed == simulated.size, Status.OUT_OF_RANGE))
    code = worst(code, flag(failed > 0.01 * simulated.size, Status.FAILED_RESAMPLES))
    as_large = simulated >= observed * (1 - 1e-6 * jnp.sign(observed))
    p_value = (1 + jnp.sum(as_large)) / (1.0 + simulated.size - failed)
    return GoodnessOfFit(jnp.nanmean(observed), nan_unless(usable(code), p_value), failed, code)


@program_with(small=0)
def _test(fitted: Observed, optimum: Optimum, plan: FullPlan, keys: Array, measure: _Measure) -> GoodnessOfFit:
    def statistic(observed: Observed, own: Optimum) -> Array:
        return nan_unless(usable(own.code), measure(observed, own.x))

    return _compared(statistic(fitted, optimum), refits(fitted, optimum, (plan, keys), statistic), optimum.code)


@program_with(small=10 * TABLE)
def _tests(model: FullModel, draws: ByName, plan: FullPlan, keys: Array) -> LifeData:
    return map_in_blocks(lambda values, key: plan.simulate(key, model, model.completed(values)), (draws, keys))


@program_with(small=0)
def _predictive(real: Observed, draws: ByName, plan: FullPlan, keys: Array, measure: _Measure) -> GoodnessOfFit:
    def both(values: ByName, key: Array) -> Pair:
        params = real.model.completed(values)
        again = real._replace(data=plan.simulate(key, real.model, params))
        return measure(real, real.space.locate(params)), measure(again, again.space.locate(params))

    return _compared(*map_in_blocks(both, (draws, keys)), no_flag())


class _Conditional(BuiltInPlan):
    """Suspends each unit as the data suggest that it would have been."""

    suspended: AnyArray
    reached: AnyArray
    """For each failed unit, the chance that a suspension comes at or after its failure."""
    times: AnyArray
    survival: AnyArray
    entries: Any
    """For the failed units and then the suspended ones, or None."""

    @property
    def slots(self) -> int:
        return int(self.reached.size + self.suspended.size)

    @classmethod
    def of(cls, data: LifeData) -> "_Conditional":
        if data.left.size or data.lower.size:
            raise ValueError("without a plan, goodness_of_fit needs exact failure times: give plan=")
        if data.units > _MOST_UNITS:
            raise ValueError(f"without a plan, goodness_of_fit takes at most {_MOST_UNITS:,} units")
        failures, suspended = unit_times(data.exact), unit_times(data.right)
        exits, late = np.append(failures, suspended), unit_times(data.entry)
        # The data do not pair entries with exits, and the likelihood does not need to. This pairs them in order.
        entries = (
            np.append(np.zeros(exits.size - late.size), late)[np.argsort(np.argsort(exits))] if late.size else None
        )
        if not suspended.size:
            return cls(suspended, np.ones(failures.size), np.array([np.inf]), np.zeros(1), entries)
        # A suspension tied with a failure comes after it.
        earlier = np.nextafter(failures.astype(float), 0)
        curve = kaplan_meier(assemble(exact=Rows(suspended, suspended * 0 + 1), right=Rows(earlier, earlier * 0 + 1)))
        times, survival = np.append(curve.quantiles, np.inf), np.append(curve.probabilities, 0.0)
        return cls(suspended, curve.evaluate(earlier), times, survival, entries)

    def _simulate(self, key: Array, family: Lifetime, params: Params) -> Blocks:
        first, second = jax.random.split(key)
        level = self.reached * (1 - jax.random.uniform(first, self.reached.shape))
        ends = jnp.concatenate([self.times[jnp.searchsorted(-self.survival, -level, side="right")], self.suspended])
        hazards, censored = standard_exponential(second, ends.shape), {}
        if self.entries is not None:
            hazards -= family.curve_anywhere("log_reliability", self.entries, params)
            censored["entry"] = Rows(self.entries, self.entries > 0)
        life = family.time_at(hazards, params)
        censored |= {"right": Rows(ends, life > ends)} if self.suspended.size else {}
        return {"exact": Rows(life, life <= ends)} | censored
