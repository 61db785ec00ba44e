"""Goodness of fit under censoring."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import AnyArray
from jaxrel._core.checks import check_choice, simulation_keys
from jaxrel._core.status import Status, as_status, flag, usable, worst
from jaxrel._data.life_data import LifeData, assemble
from jaxrel._data.rows import Rows
from jaxrel._inference.checking import distances
from jaxrel._inference.checking.residuals import on_hazard_scale
from jaxrel._inference.classical.bootstrap import refits
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.nonparametric.kaplan_meier import kaplan_meier
from jaxrel._inference.reporting import report
from jaxrel._model.life_model import check_life_model, standard_exponential
from jaxrel._model.lifetime import Lifetime
from jaxrel._model.likelihood import join
from jaxrel._model.params import Params
from jaxrel._numerics.special import nan_unless
from jaxrel._seam.surface import Observed
from jaxrel.plans import Plan
from jaxrel.plans._built_in import Blocks, BuiltInPlan, unit_times
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import plan_of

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
    fit: Fit, key: Array, plan: Plan | None = None, resamples: int = 1000, *, statistic: str | None = None
) -> GoodnessOfFit:
    """A Cramer-von Mises test of the fitted family, with a parametric bootstrap p-value.

    The statistic sums the squared gap between the fitted and the product-limit cdf over the
    failures. Each resample is fitted anew. With a ``plan`` the resamples replay it. Without one,
    a suspended unit keeps its time, and a failed one gets a later time from the Kaplan-Meier
    estimate of the suspensions (Davison and Hinkley 1997); that needs exact failure times.
    A late entrant keeps its age at entry.

    Parameters
    ----------
    fit : a fit of life data.
    key : a random key.
    plan : the plan that produced the data, if it is known.
    resamples : how many tests to simulate.
    statistic : for a complete sample, one of the `distances` to use instead: ``"ks"``, ``"ad"``, ``"cvm"``,
        ``"a_star"`` or ``"w_star"``.

    Examples
    --------
    >>> import jax
    >>> import jaxrel as rel
    >>> found = rel.goodness_of_fit(rel.mle(rel.families.exponential, rel.datasets.carbon_fibres()), jax.random.key(0))
    >>> bool(found.p_value < 0.01)
    True
    """
    if not isinstance(fit, Fit) or np.ndim(fit.optimum.code):
        raise ValueError("goodness_of_fit needs one result of jaxrel.mle")
    check_life_model(fit.family, "goodness_of_fit")
    if statistic is not None:
        check_choice(statistic, "statistic", distances.STATISTICS)
        if reason := distances.why_undefined(fit):
            raise ValueError(reason)
    if fit.family.is_discrete or fit.data.cutoff.size:
        raise ValueError("goodness_of_fit cannot take a discrete life, or right-truncated data such as lower records")
    if plan is None:
        if fit.family.needs:
            raise ValueError("for a model with covariates or groups, goodness_of_fit needs plan=plans.Arms(...)")
        replayed: FullPlan = _Conditional.of(fit.data)
    else:
        replayed = plan_of(fit.family.identified(), fit.data, plan, "goodness_of_fit")
    keys = simulation_keys(key, "goodness_of_fit", resamples, "resamples")
    result = _test(fit.observed, fit.optimum, replayed, keys, statistic)
    report(result.status, "goodness of fit")
    return result._replace(status=as_status(result.status))


def _statistic(name: str | None, observed: Observed, optimum: Optimum) -> Array:
    if name:
        return nan_unless(usable(optimum.code), distances.statistics(observed, optimum.x)[name])
    # Units under different conditions are pooled as residuals.
    pooled = bool(observed.model.needs)
    data = on_hazard_scale(observed, optimum.x) if pooled else observed.data
    blocks = data.left, data.upper, data.exact, data.right
    time, count = join(*blocks)
    kind: AnyArray = np.repeat([0, 0, 1, 2], [rows.size for rows in blocks])
    order = jnp.argsort(time, stable=True)
    time, count, kind = time[order], count[order], jnp.asarray(kind)[order]
    waiting = jnp.sum(data.entry.count * (data.entry.time >= time[:, None]), axis=1)
    failed, at_risk = jnp.where(kind < 2, count, 0.0), jnp.maximum(jnp.cumsum(count[::-1])[::-1] - waiting, 1.0)
    after = jnp.cumprod(jnp.maximum(1 - failed / at_risk, 0.0))
    jump = jnp.append(1.0, after[:-1]) - after
    fitted = jnp.exp(
        -time if pooled else observed.model.under({}).curve("log_reliability", time, observed.params(optimum.x))
    )
    if data.entry.size:
        # The product-limit estimate starts at the first entry, if no unit was watched from new.
        first = jnp.min(jnp.where(data.entry.count > 0, data.entry.time, jnp.inf))
        late = jnp.sum(data.entry.count) == jnp.sum(count)
        fitted /= jnp.exp(late * observed.model.under({}).curve("log_reliability", first, observed.params(optimum.x)))
    # Tied failures count as if they came one by one, each at the middle of its own step.
    timed = (after + jump / 2 - fitted) ** 2 + jump**2 * (1 - 1 / jnp.maximum(failed, 1.0) ** 2) / 12
    return nan_unless(usable(optimum.code), jnp.sum(failed * jnp.where(kind == 1, timed, (after - fitted) ** 2)))


@program_with(static=(4,), small=0)
def _test(fitted: Observed, optimum: Optimum, plan: FullPlan, keys: Array, name: str | None) -> GoodnessOfFit:
    observed = _statistic(name, fitted, optimum)
    simulated = refits(fitted, optimum, (plan, keys), functools.partial(_statistic, name))
    failed = jnp.sum(jnp.isnan(simulated))
    code = worst(optimum.code, flag(failed > 0.01 * keys.size, Status.FAILED_RESAMPLES))
    p_value = (1 + jnp.sum(simulated >= observed * (1 - 1e-6))) / (1.0 + keys.size - failed)
    return GoodnessOfFit(observed, nan_unless(usable(code), p_value), failed, code)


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
