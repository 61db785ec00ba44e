"""Maximum likelihood, as the user sees it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel._inference import confidence
from jaxrel._inference.display import Displayed, Table
from jaxrel._inference.estimate import Checked, check_choice, check_level, invalid_level, limits, settle, sides
from jaxrel._inference.optimum import Optimum, find_optimum, full_space, information
from jaxrel._model.data import LifeData, count_units, namespace
from jaxrel._model.family import Family
from jaxrel._model.likelihood import check_model
from jaxrel._model.params import Params
from jaxrel._model.status import Status, as_status, flag, report, warn, worst
from jaxrel._model.targets import Parameter, Target, TargetLike, each, prepare
from jaxrel._numerics.checks import check_key, whole
from jaxrel._numerics.linalg import congruence
from jaxrel._numerics.record import Record, is_concrete, over_batch
from jaxrel._numerics.special import nan_unless, stored
from jaxrel.plans import Plan
from jaxrel.plans._base import check_plan

INTERVALS = ("wald", "profile", "bootstrap")


class Fit(Displayed, Record):
    """A maximum-likelihood fit, made by `mle`. A batch of fits from ``vmap`` has the same methods.

    Attributes
    ----------
    family, data : what was fitted.
    params : every parameter's value, by name. Estimates are NaN if the fit failed.
    """

    family: Family
    data: LifeData
    params: dict[str, Array]
    _optimum: Optimum

    @property
    def log_likelihood(self) -> Array:
        """The maximum, without the plan's combinatorial constant."""
        return self._optimum.log_likelihood

    @property
    def status(self) -> Any:
        """A `Status`, or an array of them for a batch."""
        return as_status(self._optimum.code)

    @property
    def ok(self) -> Any:
        """Whether a finite maximum was found."""
        return self.status == Status.OK

    @property
    def estimated(self) -> tuple[str, ...]:
        """The identified free parameters, in the order of `covariance`."""
        return self.family.identified().free

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information, for the parameters in `estimated`."""
        return self._call(_covariance, "the covariance")

    @property
    def aic(self) -> Array:
        """2 k - 2 log L, for k identified parameters."""
        return self._penalised(2.0 * len(self.estimated))

    @property
    def aicc(self) -> Array:
        """AIC + 2 k (k + 1) / (n - k - 1) for n units on test; infinite if n <= k + 1."""
        k, n = len(self.estimated), self.data.units
        return self._penalised(namespace(n).where(n > k + 1, 2 * k * n / namespace(n).maximum(n - k - 1, 1), np.inf))

    @property
    def bic(self) -> Array:
        """k log n - 2 log L, for n units on test."""
        return self._penalised(len(self.estimated) * namespace(self.data).log(self.data.units))

    def _penalised(self, penalty: Any) -> Any:
        return penalty - 2 * namespace(self.log_likelihood).asarray(self.log_likelihood)

    def estimate(self, target: TargetLike) -> Array:
        """The target at the fitted parameters."""
        target = prepare(target, self.family)
        return self._call(point_estimate, target, target)

    def standard_error(self, target: TargetLike) -> Array:
        """The target's standard error, by the delta method."""
        target = prepare(target, self.family)
        return self._call(_standard_error, target, target)

    def interval(
        self,
        target: TargetLike,
        level: float = 0.95,
        kind: str = "wald",
        *,
        plan: Plan | None = None,
        key: Array | None = None,
        resamples: int = 2000,
    ) -> tuple[Array, Array]:
        """A two-sided confidence interval, (low, high).

        Parameters
        ----------
        kind : ``"wald"`` is symmetric on a scale that keeps it in range: log for a positive target,
            log(-log R) for a reliability. ``"profile"`` inverts the likelihood-ratio test, and is
            better with few failures. ``"bootstrap"`` takes percentiles of ``resamples`` refits.
        plan, key : for the bootstrap, the plan that produced the data and a random key.
        """
        check_choice(kind, "kind", INTERVALS)
        replay: tuple[Any, ...] = ()
        target = prepare(target, self.family)
        if kind == "bootstrap":
            check_plan(plan, self.data, "a bootstrap interval")
            replay = plan, jax.random.split(check_key(key, "a bootstrap interval"), whole(resamples, "resamples", 100))
        return limits(self._call(interval_function(kind), target, target, check_level(level), *replay))

    def _call(self, function: Any, subject: Any, *arguments: Any) -> Array:
        result = over_batch(function, np.ndim(self._optimum.code), self, *arguments)
        report(result.code, subject)
        return result.value

    @property
    def _model(self) -> tuple[Family, LifeData]:
        return self.family.identified(), self.data

    def _point(self) -> Params:
        return _with_factors(self.family, full_space(*self._model).point(self._optimum.x)[0])

    def _summary(self, targets: list[Target], level: float) -> list[list[float]]:
        """Each scalar target's estimate, standard error, Wald limits and status code, from one program."""
        return np.asarray(_summary(self, targets, level)).tolist()

    def _table(self) -> Table:
        if not is_concrete(self) or np.ndim(self._optimum.code):
            return Table(f"Fit({self.family.name}, batch shape {np.shape(self._optimum.code)})")
        title = f"{self.family!r} by maximum likelihood: {count_units(self.data)}"
        if not self.ok:
            return Table(title, notes=[f"{self.status.name}: {self.status.message}"])
        summary = self._summary([Parameter(name) for name in self.estimated], 0.95)
        rows = [[name, *row[:4]] for name, row in zip(self.estimated, summary, strict=True)]
        notes = [f"log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}, BIC {self.bic:.6g}"]
        header = ["", "estimate", "std. error", "95% low", "95% high"]
        return Table(title, header, rows, notes + [ridge_note(self.family)] * bool(self.family.unidentified))


def mle(family: Family, data: LifeData) -> Fit:
    """Fit a family by maximum likelihood. No starting values are needed.

    Data with no finite maximum give NaN, a `Status` and, outside ``jit`` and ``vmap``, a warning.

    Examples
    --------
    >>> from jaxrel import datasets, families
    >>> fit = mle(families.weibull, datasets.nist_8413())
    >>> print(f"{fit.params['shape']:.4f}")
    1.7208
    """
    check_model(family, data)
    params, optimum = _fit(family, data)
    if is_concrete(optimum.code):
        if family.unidentified:
            warn(f"{ridge_note(family)} Fit {family.name}.identified() to say that you know this.")
        report(optimum.code, family.name)
    return Fit(family, data, params, optimum)


def ridge_note(family: Family) -> str:
    product, first, second = family._definition.product or ("",) * 3
    return (
        f"{first} and {second} are not identified: the data determine only {product} = {first} * {second}."
        f" The fit holds {first} = {second} as one representative."
    )


def _with_factors(family: Family, params: Params) -> Params:
    for name in family.unidentified:
        params = params.with_log(name, params.log((family._definition.product or ())[0]) / 2)  # type: ignore[misc]
    return params


@jax.jit
def _fit(family: Family, data: LifeData) -> tuple[dict[str, Array], Optimum]:
    x, value, code = stored(find_optimum(family.identified(), data))
    params = _with_factors(family, full_space(family.identified(), data).point(x)[0])
    representable = jnp.array([family._ranges[name].contains(params[name]) for name in family.free]).all()
    code = worst(code, flag(~representable, Status.NOT_REPRESENTABLE))
    values = {name: params[name] if name in family.fixed else nan_unless(code == 0, params[name]) for name in params}
    return stored(values), Optimum(x, nan_unless(code == 0, value), code)


def _ridge_status(fit: Fit, target: Target) -> Array:
    """NOT_IDENTIFIED if the target changes along the ridge on which the likelihood is constant."""
    if not target.reads(fit.family) & set(fit.family.unidentified):
        return jnp.zeros((), jnp.int32)
    (first, second), params = fit.family.unidentified, fit._point()
    moved = params.with_log(first, params.log(first) + 0.7).with_log(second, params.log(second) - 0.7)
    same = jnp.isclose(target.value(fit.family, params), target.value(fit.family, moved), rtol=1e-5, atol=0)
    return flag(~same, Status.NOT_IDENTIFIED)


class _OnRidge(Target):
    """A target of the full family, as a target of the identified one."""

    target: Target
    family: Family

    def range(self, family: Family) -> Any:
        return self.target.range(self.family)

    def log_value(self, family: Family, params: Params) -> Array:
        return self.target.log_value(self.family, _with_factors(self.family, params))

    def value(self, family: Family, params: Params) -> Array:
        return self.target.value(self.family, _with_factors(self.family, params))


def _identified(fit: Fit, target: Target) -> Target:
    return _OnRidge(target, fit.family) if target.reads(fit.family) & set(fit.family.unidentified) else target


@jax.jit
def point_estimate(fit: Fit, target: Target) -> Checked:
    def one(target: Target) -> Checked:
        return settle(Checked(target.value(fit.family, fit._point()), _ridge_status(fit, target)), fit._optimum.code)

    return each(target, one)


def _wald(fit: Fit, targets: list[Target], level: Any) -> list[Checked]:
    """For each target, its standard error and then its two limits."""
    links, errors, code = confidence.delta_method(fit._model, fit._optimum.x, [_identified(fit, t) for t in targets])
    results = []
    for target, link, error in zip(targets, links, errors, strict=True):
        spread = jnp.where(error == 0, 0.0, error * jnp.exp(target.log_slope(fit.family, link)))
        ends = target.from_link(fit.family, link + sides() * ndtri((1 + level) / 2) * error)
        earlier = worst(invalid_level(level), fit._optimum.code, _ridge_status(fit, target))
        results.append(settle(Checked(jnp.append(spread, ends), code), earlier))
    return results


@jax.jit
def _summary(fit: Fit, targets: list[Target], level: Array) -> Array:
    params = fit._point()
    results = zip(targets, _wald(fit, targets, level), strict=True)
    return jnp.stack(
        [jnp.hstack([nan_unless(r.code == 0, t.value(fit.family, params)), r.value, r.code]) for t, r in results]
    )


@jax.jit
def _standard_error(fit: Fit, target: Target) -> Checked:
    result = each(target, lambda element: _wald(fit, [element], 0.5)[0])
    return result._replace(value=result.value[..., 0])


@jax.jit
def _covariance(fit: Fit) -> Checked:
    space, x = full_space(*fit._model), fit._optimum.x
    factors, code = information(space, x)
    jacobian = jax.jacfwd(lambda y: jnp.stack([space.point(y)[0][name] for name in space.names]))(x)
    return settle(Checked(congruence(jacobian, factors.inverse()), code), fit._optimum.code)


@functools.cache
def interval_function(kind: str) -> Any:
    @jax.jit
    def interval(fit: Fit, target: Target, level: Array, *replay: Any) -> Checked:
        def one(target: Target) -> Checked:
            if kind == "wald":
                (result,) = _wald(fit, [target], level)
                return result._replace(value=result.value[1:])
            result = getattr(confidence, kind)(fit._model, fit._optimum, _identified(fit, target), level, *replay)
            return settle(result, worst(invalid_level(level), fit._optimum.code, _ridge_status(fit, target)))

        return each(target, one)

    return interval
