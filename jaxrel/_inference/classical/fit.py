"""A classical fit, and what it can be asked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.internals.state import at_top_level
from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, Data, Flag, Real, Scalar, namespace
from jaxrel._core.checks import check_choice, simulation_keys
from jaxrel._core.record import Record, internal, is_concrete, over_batch
from jaxrel._core.status import Status, as_status, is_known_to_be, usable, warn
from jaxrel._data import protocol
from jaxrel._data.life_data import LifeData
from jaxrel._inference import below_zero
from jaxrel._inference.classical import bootstrap, cox_snell, exact, runaway, summaries
from jaxrel._inference.classical.choices import check_correction, check_interval, check_own
from jaxrel._inference.classical.criteria.ranks import RankRegression
from jaxrel._inference.classical.forecast import plug_in
from jaxrel._inference.classical.found_before import Fitting, supplied
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.classical.remainder import Remainder
from jaxrel._inference.display import Displayed, Table, as_rows, for_json, status_notes, summary_frame
from jaxrel._inference.estimate import Checked, check_level, limits, one_sided, two_sided_level
from jaxrel._inference.prediction import Prediction, checked_event, for_a_large_fleet
from jaxrel._inference.refining import until_accurate
from jaxrel._inference.reporting import pass_on_status, report
from jaxrel._inference.simulated_forecast import by_draws
from jaxrel._model.full import FullModel
from jaxrel._model.model import Model
from jaxrel._model.ready import ready_to_fit, traced_model
from jaxrel._seam.criterion import Criterion
from jaxrel._seam.surface import Observed
from jaxrel._version import __version__
from jaxrel.future._events import Event
from jaxrel.plans import Plan
from jaxrel.plans._information import is_by_formula
from jaxrel.plans._plan import plan_of, traced_plan
from jaxrel.targets._base import Parameter, Target, TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import named_scalars, prepare

if TYPE_CHECKING:
    import pandas as pd

_WITHOUT_A_MAXIMUM = "A limiting case fits best: fix a parameter, try another family, or use a proper prior."
INTERVALS = ("wald", "plain", "profile", *bootstrap.KINDS)


class Fit(Displayed, Record):
    """A fit, made by `mle` or one of its rivals.

    A batch of fits from ``vmap`` has the same methods.

    Attributes
    ----------
    family, data : what was fitted.
    params : every parameter's value, by name. Estimates are NaN if the fit failed. If that is because a group has no
        failure, the other groups keep their estimates, standard errors, and Wald and profile intervals.

    Examples
    --------
    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> print(f"{fit.standard_error('rate'):.3f}")
    0.354
    """

    family: Any
    data: Data
    params: dict[str, Array]
    optimum: Optimum
    criterion: Criterion | None = None

    @property
    def method(self) -> str:
        """How it was fitted, in words."""
        return self.criterion.title if self.criterion else "maximum likelihood"

    @property
    def log_likelihood(self) -> Array:
        """At the estimates, without the plan's combinatorial constant."""
        if self.criterion:
            return over_batch(_log_likelihood, self._rank, self)
        return self.optimum.log_likelihood

    @property
    def status(self) -> Any:
        """A `Status`, or an array of them for a batch."""
        return as_status(self.optimum.code)

    @property
    def ok(self) -> Flag:
        """The same as `usable`. Unlike a posterior's ``ok``, it is true under a caution."""
        return self.usable

    @property
    def usable(self) -> Any:
        """Whether a finite maximum was found. Its `status` may still be a caution."""
        return usable(self.status)

    @property
    def _rank(self) -> int:
        """The number of leading axes that ``vmap`` gave it."""
        return np.ndim(self.optimum.code)

    @property
    @internal
    def has_estimates(self) -> bool:
        """Of at least some parameters."""
        return bool(self.ok)

    @property
    def estimated(self) -> tuple[str, ...]:
        """The identified free parameters, in the order of `covariance`."""
        return self.family.identified().free

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information, for the parameters in `estimated`."""
        check_interval(self.criterion, "wald", "a covariance")
        return self._run(lambda fit: summaries.covariance(fit.observed, fit.optimum), "the covariance")

    @property
    def aic(self) -> Array:
        """2 k - 2 log L, for k identified parameters."""
        return self._penalised(2.0 * len(self.estimated))

    @property
    def aicc(self) -> Array:
        """AIC + 2 k (k + 1) / (n - k - 1) for n units on test; infinite if n <= k + 1."""
        k, n = len(self.estimated), self._units
        return self._penalised(namespace(n).where(n > k + 1, 2 * k * n / namespace(n).maximum(n - k - 1, 1), np.inf))

    @property
    def bic(self) -> Array:
        """k log n - 2 log L, for n units on test."""
        return self._penalised(len(self.estimated) * namespace(self.data).log(self._units))

    @property
    def hqic(self) -> Array:
        """Hannan and Quinn's criterion, 2 k log log n - 2 log L."""
        log = namespace(self.data).log
        return self._penalised(2 * len(self.estimated) * log(log(self._units)))

    @property
    def _units(self) -> Scalar:
        return self.family.units(self.data, self._rank)

    def _penalised(self, penalty: Real) -> Array:
        return penalty - 2 * namespace(self.log_likelihood).asarray(self.log_likelihood)

    def estimate(self, target: TargetLike) -> Array:
        """The target at the fitted parameters."""
        return self._summarise(summaries.estimate, target)

    def standard_error(self, target: TargetLike) -> Array:
        """The target's standard error, by the delta method."""
        check_interval(self.criterion, "wald", "a standard error")
        return self._summarise(summaries.standard_error, target)

    def interval(
        self,
        target: TargetLike,
        level: float = 0.95,
        kind: str = "wald",
        *,
        plan: Plan | None = None,
        key: Array | None = None,
        resamples: int = 2000,
        side: str = "both",
    ) -> tuple[Array, Array]:
        """A confidence interval, (low, high).

        Parameters
        ----------
        target : a parameter's name, one of `jaxrel.targets`, or a function of the parameters.
        level : the confidence level.
        kind : ``"wald"`` is symmetric on a scale that keeps it in range: log for a positive target,
            log(-log R) for a reliability. ``"plain"`` is the estimate plus and minus z standard errors, as papers
            print it, and may leave the range. ``"profile"`` inverts the likelihood-ratio test, and is
            better with few failures. ``"bootstrap"`` takes percentiles of ``resamples`` refits, ``"bca"`` corrects them
            for bias and skewness, and ``"bootstrap-t"`` studentises each refit on the Wald scale.
            ``"pivotal"`` is for a family such as the Weibull or the lognormal, and is exact if the test stops at
            failures. ``"exact"`` inverts the estimate of the only free parameter, under any plan.
        plan, key : for those five, the plan that produced the data and a random key. Without a plan, a pivotal
            interval keeps the order of the failures and suspensions.
        side : ``"lower"`` or ``"upper"`` gives a one-sided bound, whose other end is that of the target's range.
        """
        check_choice(kind, "kind", INTERVALS)
        check_interval(self.criterion, kind, f"a {kind} interval")
        exact.check_applies(self.family, kind)
        plan = exact.SameOrder.of(self.data) if plan is None and kind == "pivotal" else plan
        ends = self._ends(target, two_sided_level(level, side), kind, plan, key, resamples)
        return one_sided(limits(ends), side, lambda: prepare(target, self.family).range(self.family))

    def _ends(self, target: TargetLike, level: Real, kind: str, *resampling: Any) -> Array:
        ends = functools.partial(summaries.interval, level=level, kind=kind)
        if kind not in bootstrap.KINDS:
            return self._summarise(ends, target)
        fit, replay = self._replaying(
            "an exact interval" if kind in ("exact", "pivotal") else "a bootstrap interval", *resampling
        )
        return Fit._summarise(fit, functools.partial(ends, replay=replay), target)

    def summary(self, targets: object = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each parameter, or each of ``targets``: the estimate, standard error and Wald limits at ``level``.

        ``targets`` is a list, or a dict from labels. A method that has no information matrix gives the estimates alone.
        """
        if not is_concrete(self) or self._rank:
            raise ValueError("summary needs one fit, outside jit and vmap")
        named = named_scalars(self.estimated if targets is None else targets, lambda x: prepare(x, self.family))
        if self.criterion and "wald" not in self.criterion.intervals:
            rows, codes = [[float(self.estimate(target))] for target in named.values()], [self.status]
        else:
            found = self.rows(list(named.values()), check_level(level))
            rows, codes = [row[:4] for row in found], [self.status, *(Status(int(row[4])) for row in found)]
            for (label, target), code in zip(named.items(), codes[1:], strict=True):
                self._check_below_zero(target)
                report(code, label)
        notes = status_notes(codes)
        return summary_frame(list(named), ["estimate", "standard_error", "low", "high"][: len(rows[0])], rows, notes)

    def to_dict(self, targets: object = None, level: float = 0.95) -> dict[str, object]:
        """A record in plain values, for JSON. Its ``estimates`` are the `summary` of ``targets`` at ``level``."""
        if not is_concrete(self) or self._rank:
            raise ValueError("to_dict needs one fit, outside jit and vmap")
        fields = {"jaxrel": __version__, "family": repr(self.family), "method": self.method}
        fields |= {"data": protocol.description(self.data), "status": self.status.name, "message": self.message}
        criteria = {name: getattr(self, name) for name in ("log_likelihood", "aic", "aicc", "bic")}
        estimates = as_rows(self.summary(targets, level)) if self.has_estimates else []
        return for_json({**fields, "params": self.params, **criteria, "level": level, "estimates": estimates})

    def bias_corrected(self, target: TargetLike, *, plan: Plan, key: Array, resamples: int = 2000) -> Array:
        """The ``target``'s estimate less its bias, as ``resamples`` refits show it.

        ``plan`` is the plan that produced the data. It simulates the tests from the fit, with the random ``key``.
        """
        fit, replay = self._replaying("a bias correction", plan, key, resamples)
        corrected = functools.partial(summaries.interval, level=0.5, kind="corrected", replay=replay)
        return Fit._summarise(fit, corrected, target)

    def cox_snell(
        self, target: TargetLike, *, plan: Plan, key: Array | None = None, replicates: int = 100_000
    ) -> Array:
        """The ``target``'s MLE less its first-order bias, which is `planning.bias` at the estimates.

        ``plan`` is the plan that produced the data. The ``key`` and ``replicates`` are for one that must be simulated.
        """
        check_correction(self.family, self.criterion, "cox-snell")
        if is_by_formula(model := self.family.identified(), traced_plan(plan, model)):
            own = plan_of(model, self.data, plan, "a bias correction", self._rank > 0)
            return self._summarise(functools.partial(cox_snell.corrected, plan=own, keys=None), target)
        fit, (own, keys) = self._replaying("a bias correction", plan, key, replicates)
        return Fit._summarise(fit, functools.partial(cox_snell.corrected, plan=own, keys=keys), target)

    @property
    def r_squared(self) -> Array:
        """For `rank_regression`, the squared correlation of the points on the probability paper."""
        if not isinstance(criterion := self.criterion, RankRegression):
            raise ValueError(f"r_squared is for rank_regression, and this fit is by {self.method}")
        return over_batch(lambda fit: criterion.r_squared(fit.family, fit.data), self._rank, self)

    def _replaying(self, user: str, plan: object, key: Any, resamples: int) -> tuple["Fit", bootstrap.Replay]:
        """The fit with its model ready for the plan's data, and what a bootstrap needs."""
        model, is_batch = self.family.identified(), self._rank > 0
        plan, keys = plan_of(model, self.data, plan, user, is_batch), simulation_keys(key, user, resamples, "resamples")
        if is_batch:
            return self, (plan, keys)
        truth = {name: self.params[name] for name in self.estimated}
        if self.criterion and self.criterion.is_users and is_concrete(self, plan) and self.ok:
            check_own(self.criterion, self.family, plan, model, truth)
        if model.lives:
            return self, (plan, keys)
        example = jax.eval_shape(lambda values: plan.sample(keys[0], model, values), truth)
        return self._replace(family=self.family.traced_for(example)), (plan, keys)

    @property
    def observed(self) -> Observed:
        return Observed(self.family, self.data, self.criterion)

    @property
    @internal
    def details(self) -> list[str]:
        """What the model can add to the message of a known status."""
        detail = self.status and is_concrete(self) and self.family.detail(self.status, self.data, self.params)
        return [detail] if detail else []

    @property
    @internal
    def message(self) -> str:
        """That of a known status, with the one cause that applies where the search or the data show it."""
        if self.status != Status.NO_FINITE_MLE or not is_concrete(self) or self.family.data_bound:
            return self.status.message
        if "_message" not in vars(self):
            none_failed = self.family.lives and self.data.failures == 0
            cause = "There is no failure." if none_failed else runaway.in_words(self.observed)
            advice = "Use a proper prior, or zero_failure_bound." if none_failed else _WITHOUT_A_MAXIMUM
            self._set(
                _message=f"The likelihood has no finite maximum. {cause} {advice}" if cause else self.status.message
            )
        return vars(self)["_message"]

    def predict(
        self, event: Event, *, plan: Plan | None = None, key: Array | None = None, resamples: int = 2000
    ) -> Prediction:
        """The distribution of an ``event`` from `jaxrel.future`, as if the estimates were the truth.

        That is too narrow. Give the ``plan`` that produced the data and a ``key``, and the bootstrap calibrates it.

        The calibration takes ``resamples`` refits.
        """
        event, fit, replay = checked_event(event, self.family, self.data, self.optimum.code), self, None
        if (plan is not None or key is not None) and (self.family.lots or not isinstance(self.data, LifeData)):
            raise ValueError(f"a prediction from {self.family.name} cannot be calibrated: predict from a posterior")
        self._check_below_zero(event)
        if event.is_simulated(self.family):
            point = {name: jnp.reshape(self.params[name], 1) for name in self.family.free}
            return Prediction(event, by_draws("plug-in", self.family, self.data, event, point, self.optimum.code))
        if plan is not None or key is not None:
            fit, replay = self._replaying("a calibrated prediction", plan, key, resamples)
        forecast = plug_in(fit.observed, self.optimum, event, replay)
        return Prediction(event, forecast if replay else for_a_large_fleet(forecast, event, self.family.needs))

    @internal
    def rows(self, targets: list[Target], level: float) -> list[list[float]]:
        """Each scalar target's estimate, standard error, Wald limits and status code, from one program."""
        return _rows(self.observed, self.optimum, targets, level)

    def _summarise(self, function: Callable[..., Checked], target: TargetLike) -> Array:
        target = prepare(target, self.family)
        self._check_below_zero(target)
        return self._run(functools.partial(_of_fit, function, target), target)

    def _check_below_zero(self, target: Target) -> None:
        def estimate(mass: Target) -> Checked:
            return over_batch(functools.partial(_of_fit, summaries.estimate, mass), self._rank, self)

        below_zero.caution(self.family, target, estimate)

    def _run(self, function: Callable[["Fit"], Checked], subject: object) -> Array:
        result = over_batch(function, self._rank, self)
        report(result.code, subject)
        return result.value

    def displayed(self) -> Table:
        if not is_concrete(self) or self._rank:
            return Table(f"Fit({self.family.name}, batch shape {np.shape(self.optimum.code)})")
        title = f"{self.family!r} by {self.method}: {protocol.description(self.data)}"
        if not self.has_estimates:
            return Table(title, notes=[f"{self.status.name}: {self.message}", *self.details])
        if self.criterion and "wald" not in self.criterion.intervals:
            lines = [f"r squared {float(self.r_squared):.4f}"] if isinstance(self.criterion, RankRegression) else []
            needs = "kind='pivotal'" if self.criterion.intervals[0] == "pivotal" else "the bootstrap"
            notes = [*lines, *status_notes([self.status]), f"Intervals need {needs}."]
            return Table(title, ["", "estimate"], [[name, self.params[name]] for name in self.estimated], notes)
        summary = self.rows([Parameter(name) for name in self.estimated], 0.95)
        rows = [[name, *row[:4]] for name, row in zip(self.estimated, summary, strict=True)]
        notes = (
            [f"log-likelihood {float(self.log_likelihood):.6g}, AIC {self.aic:.6g}, BIC {self.bic:.6g}"]
            if self.ok
            else []
        )
        codes = (
            [self.status, *(Status(int(row[4])) for row in summary)]
            if self.family.hints.boundary_parameters or self.status
            else ()
        )
        notes += status_notes(codes) + self.details
        header = ["", "estimate", "std. error", "95% low", "95% high"]
        return Table(title, header, rows, notes + ([ridge_note(self.family)] if self.family.unidentified else []))


class _FitOfSomeGroups(Fit):
    """A fit that failed only because some groups have no failure. It answers for the others."""

    remainder: Remainder = dataclasses.field(kw_only=True)

    @property
    def has_estimates(self) -> bool:
        return True

    @property
    def details(self) -> list[str]:
        rest = "the other groups' results stand, and a profile interval bounds this one's life from below"
        return [f"{detail}: {rest}" for detail in super().details]

    def _ends(self, target: TargetLike, level: Real, kind: str, *resampling: Any) -> Array:
        if kind != "profile":
            return super()._ends(target, level, kind, *resampling)
        target = prepare(target, self.family)
        return self._run(lambda _: self.remainder.profile(target, level), target)

    def rows(self, targets: list[Target], level: float) -> list[list[float]]:
        lost = [bool(self.remainder.moves(target)) for target in targets]
        kept = [target for target, gone in zip(targets, lost, strict=True) if not gone]
        found = iter(_rows(self.remainder.rest, self.remainder.optimum, kept, level))
        return [[np.nan] * 4 + [Status.TOO_FEW_LEVELS] if gone else next(found) for gone in lost]

    def _summarise(self, function: Callable[..., Checked], target: TargetLike) -> Array:
        target = prepare(target, self.family)
        return self._run(lambda _: self.remainder.summarise(function, target), target)


def _of_fit(summary: Callable[..., Checked], target: Target, fit: Fit) -> Checked:
    return summary(fit.observed, fit.optimum, Quantity(target, fit.family))


def _rows(observed: Observed, optimum: Optimum, targets: list[Target], level: float) -> list[list[float]]:
    wanted = [Quantity(target, observed.model) for target in targets]
    rows = [
        [*np.asarray(row.value).tolist(), int(row.code)] for row in summaries.rows(observed, optimum, wanted, level)
    ]
    for row, own in zip(rows, wanted, strict=True):
        if row[-1] == Status.BOUNDARY_MODE:
            row[0] = float(summaries.estimate(observed, optimum, own).value)
    return rows


@program
def _log_likelihood(fit: Fit) -> Array:
    return fit.family.identified().likelihood(fit.data)(fit.observed.params(fit.optimum.x))


def fitted(family: Model, data: Data, criterion: Criterion | None) -> Fit:
    family = traced_model(family)
    data, known = supplied(Fitting(family, criterion), data) or (data, None)
    family, data = ready_to_fit(family, data)
    if criterion:
        criterion.check(family, data)

    def maximum(model: FullModel) -> tuple[ByName, Optimum]:
        observed = Observed(model, data, criterion)
        return summaries.checked(observed, known) if known else summaries.maximum(observed)

    family, found = until_accurate(
        maximum,
        family,
        lambda model, found: model.refined() if is_known_to_be(found[1].code, Status.INEXACT_EFFECTS) else None,
    )
    params, optimum = found
    fit = Fit(family, data, params, optimum, criterion)
    pass_on_status(optimum.code)
    if is_concrete(optimum.code):
        if (
            np.all(np.asarray(optimum.code) == Status.TOO_FEW_LEVELS)
            and at_top_level()
            and (remainder := Remainder.of(fit.observed))
        ):
            fit = _FitOfSomeGroups(family, data, remainder.params, optimum, remainder=remainder)
        if family.unidentified:
            warn(f"{ridge_note(family)} Fit {family.name}.identified() to say that you know this.")
        if np.asarray(optimum.code).any():
            warn(" ".join([family.name, *(f"({detail})" for detail in fit.details)]) + f": {fit.message}")
    return fit


def ridge_note(family: FullModel) -> str:
    product, first, second = family.product or ("",) * 3
    return (
        f"{first} and {second} are not identified: the data determine only {product} = {first} * {second}."
        f" The fit holds {first} = {second} as one representative."
    )
