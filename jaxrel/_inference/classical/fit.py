"""Maximum likelihood and its rivals, as the user sees them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._inference.classical import bootstrap, runaway, summaries
from jaxrel._inference.classical.forecast import plug_in
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.classical.remainder import Remainder
from jaxrel._inference.display import Displayed, Table
from jaxrel._inference.estimate import Checked, check_level, limits
from jaxrel._inference.prediction import Prediction, checked_event, for_a_large_fleet
from jaxrel._model.columns import namespace
from jaxrel._model.criteria import Criterion
from jaxrel._model.criteria.own import Own, most_padded
from jaxrel._model.criteria.spacings import Spacings
from jaxrel._model.criteria.squares import Squares
from jaxrel._model.data import LifeData, count_units
from jaxrel._model.events import Event
from jaxrel._model.model import Model, samples
from jaxrel._model.ready import ready_to_fit
from jaxrel._model.status import Status, as_status, record, report, usable, warn
from jaxrel._model.targets import Parameter, Quantity, Target, TargetLike, prepare
from jaxrel._numerics.checks import check_choice, simulation_keys
from jaxrel._numerics.jax_internals import at_top_level
from jaxrel._numerics.programs import program
from jaxrel._numerics.record import Record, internal, is_concrete, over_batch
from jaxrel._seam.surface import Observed
from jaxrel.plans import Plan
from jaxrel.plans._base import plan_of

_WITHOUT_A_MAXIMUM = "A limiting case fits best: fix a parameter, try another family, or use a proper prior."
INTERVALS = ("wald", "profile", *bootstrap.KINDS)


class Fit(Displayed, Record):
    """A fit, made by `mle`, `mps`, `least_squares` or `Estimator.fit`.

    A batch of fits from ``vmap`` has the same methods.

    Attributes
    ----------
    family, data : what was fitted.
    params : every parameter's value, by name. Estimates are NaN if the fit failed. If that is because a group has no
        failure, the other groups keep their estimates, standard errors, and Wald and profile intervals.
    """

    family: Model
    data: LifeData
    params: dict[str, Array]
    optimum: Optimum
    criterion: Criterion | None = None
    _remainder: Remainder | None = None

    @property
    def method(self) -> str:
        """How it was fitted, in words."""
        return self.criterion.title if self.criterion else "maximum likelihood"

    @property
    def log_likelihood(self) -> Array:
        """At the estimates, without the plan's combinatorial constant."""
        if self.criterion:
            return over_batch(_log_likelihood, np.ndim(self.optimum.code), self)
        return self.optimum.log_likelihood

    @property
    def status(self) -> Any:
        """A `Status`, or an array of them for a batch."""
        return as_status(self.optimum.code)

    @property
    def ok(self) -> Any:
        """Whether a finite maximum was found. Its `status` may still be a caution."""
        return usable(self.status)

    @property
    @internal
    def has_estimates(self) -> bool:
        """Of at least some parameters."""
        return bool(self.ok or self._remainder)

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
    def _units(self) -> Any:
        return sum(sample.units for sample in samples(self.data))

    def _penalised(self, penalty: Any) -> Any:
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
    ) -> tuple[Array, Array]:
        """A two-sided confidence interval, (low, high).

        Parameters
        ----------
        kind : ``"wald"`` is symmetric on a scale that keeps it in range: log for a positive target,
            log(-log R) for a reliability. ``"profile"`` inverts the likelihood-ratio test, and is
            better with few failures. ``"bootstrap"`` takes percentiles of ``resamples`` refits, ``"bca"`` corrects them
            for bias and skewness, and ``"bootstrap-t"`` studentises each refit on the Wald scale.
        plan, key : for those three, the plan that produced the data and a random key.
        """
        check_choice(kind, "kind", INTERVALS)
        check_interval(self.criterion, kind, f"a {kind} interval")
        replay = self._replay("a bootstrap interval", plan, key, resamples) if kind in bootstrap.KINDS else None
        ends = functools.partial(summaries.interval, level=check_level(level), kind=kind, replay=replay)
        if self._remainder and kind == "profile":
            remainder, target = self._remainder, prepare(target, self.family)
            return limits(self._run(lambda _: remainder.profile(target, check_level(level)), target))
        return limits(self._summarise(ends, target, replay is None))

    def bias_corrected(self, target: TargetLike, *, plan: Plan, key: Array, resamples: int = 2000) -> Array:
        """The estimate less its bias, as ``resamples`` refits of tests that ``plan`` simulates from the fit show it."""
        replay = self._replay("a bias correction", plan, key, resamples)
        return self._summarise(
            functools.partial(summaries.interval, level=0.5, kind="corrected", replay=replay), target, False
        )

    def _replay(self, user: str, plan: Any, key: Any, resamples: int) -> bootstrap.Replay:
        plan, keys = plan_of(self.data, plan, user), simulation_keys(key, user, resamples, "resamples")
        if isinstance(self.criterion, Own) and is_concrete(self, plan) and np.ndim(self.optimum.code) == 0 and self.ok:
            check_own(
                self.criterion, self.family, plan, self.family.identified(), {n: self.params[n] for n in self.estimated}
            )
        return plan, keys

    @property
    def observed(self) -> Observed:
        return Observed(self.family, self.data, self.criterion)

    @property
    @internal
    def details(self) -> list[str]:
        """What the model can add to the message of a known status."""
        detail = self.status and is_concrete(self) and self.family.detail(self.status, self.data, self.params)
        rest = "the other groups' results stand, and a profile interval bounds this one's life from below"
        return [detail + f": {rest}" * bool(self._remainder)] if detail else []

    @property
    @internal
    def message(self) -> str:
        """That of a known status, with the one cause that applies where the search or the data show it."""
        if self.status != Status.NO_FINITE_MLE or not is_concrete(self) or self.family.data_bound:
            return self.status.message
        if "_message" not in vars(self):
            barren = sum(sample.failures for sample in samples(self.data)) == 0
            cause = "There is no failure." if barren else runaway.in_words(self.observed)
            advice = "Use a proper prior, or zero_failure_bound." if barren else _WITHOUT_A_MAXIMUM
            self._set(
                _message=f"The likelihood has no finite maximum. {cause} {advice}" if cause else self.status.message
            )
        return vars(self)["_message"]

    def predict(
        self, event: Event, *, plan: Plan | None = None, key: Array | None = None, resamples: int = 2000
    ) -> Prediction:
        """The distribution of one of `jaxrel.future`, as if the estimates were the truth.

        That is too narrow. Give the ``plan`` that produced the data and a ``key``, and the bootstrap calibrates it.
        """
        event, replay = checked_event(event, self.family, self.data, self.optimum.code), None
        if plan is not None or key is not None:
            replay = self._replay("a calibrated prediction", plan, key, resamples)
        forecast = plug_in(self.observed, self.optimum, event, replay)
        return Prediction(event, forecast if replay else for_a_large_fleet(forecast, event, self.family.needs))

    @internal
    def rows(self, targets: list[Target], level: float) -> list[list[float]]:
        """Each scalar target's estimate, standard error, Wald limits and status code, from one program."""
        observed, optimum = (
            (self._remainder.rest, self._remainder.optimum) if self._remainder else (self.observed, self.optimum)
        )
        lost = [bool(self._remainder and self._remainder.moves(target)) for target in targets]
        kept = [Quantity(target, observed.model) for target, gone in zip(targets, lost, strict=True) if not gone]
        found = summaries.rows(observed, optimum, kept, level)
        numbers = ([*np.asarray(row.value).tolist(), int(row.code)] for row in found)
        rows = [[np.nan] * 4 + [Status.TOO_FEW_LEVELS] if gone else next(numbers) for gone in lost]
        for row, target in zip(rows, targets, strict=True):
            if row[-1] == Status.BOUNDARY_MODE:
                row[0] = float(summaries.estimate(observed, optimum, Quantity(target, observed.model)).value)
        return rows

    def _summarise(self, function: Callable[..., Checked], target: TargetLike, in_part: bool = True) -> Array:
        target = prepare(target, self.family)
        if in_part and (remainder := self._remainder):
            return self._run(lambda _: remainder.summarise(function, target), target)
        return self._run(lambda fit: function(fit.observed, fit.optimum, Quantity(target, fit.family)), target)

    def _run(self, function: Callable[["Fit"], Checked], subject: Any) -> Array:
        result = over_batch(function, np.ndim(self.optimum.code), self)
        report(result.code, subject)
        return result.value

    def table(self) -> Table:
        if not is_concrete(self) or np.ndim(self.optimum.code):
            return Table(f"Fit({self.family.name}, batch shape {np.shape(self.optimum.code)})")
        title = f"{self.family!r} by {self.method}: {count_units(*samples(self.data))}"
        if not self.has_estimates:
            return Table(title, notes=[f"{self.status.name}: {self.message}", *self.details])
        if self.criterion and "wald" not in self.criterion.intervals:
            notes = [f"{self.status.name}: {self.status.message}"] * bool(self.status) + [
                "Intervals need the bootstrap."
            ]
            return Table(title, ["", "estimate"], [[name, self.params[name]] for name in self.estimated], notes)
        summary = self.rows([Parameter(name) for name in self.estimated], 0.95)
        rows = [[name, *row[:4]] for name, row in zip(self.estimated, summary, strict=True)]
        notes = [f"log-likelihood {float(self.log_likelihood):.6g}, AIC {self.aic:.6g}, BIC {self.bic:.6g}"] * self.ok
        codes = (
            dict.fromkeys([self.status, *(Status(int(row[4])) for row in summary)])
            if self.family.closed or self.status
            else ()
        )
        notes += [f"{code.name}: {code.message}" for code in codes if code] + self.details
        header = ["", "estimate", "std. error", "95% low", "95% high"]
        return Table(title, header, rows, notes + [ridge_note(self.family)] * bool(self.family.unidentified))


def mle(family: Model, data: LifeData) -> Fit:
    """Fit a family by maximum likelihood. No starting values are needed.

    Data with no finite maximum give NaN, a `Status` and, outside ``jit`` and ``vmap``, a warning.

    Examples
    --------
    >>> from jaxrel import datasets, families
    >>> fit = mle(families.weibull, datasets.nist_8413())
    >>> print(f"{fit.params['shape']:.4f}")
    1.7208
    """
    return fitted(family, data, None)


def mps(family: Model, data: LifeData, ties: str = "density") -> Fit:
    """Fit by maximum product of spacings, which stays bounded where a threshold makes the likelihood infinite.

    Each timed failure gives F(x_i) - F(x_(i-1)) in place of its density, and the last also gives R(x_m). Censored
    units enter as in the likelihood. Spacings are taken within each set of conditions.

    Parameters
    ----------
    ties : ``"density"`` puts the density in place of a spacing of 0, as Cheng and Amin (1983) do. ``"share"`` lets tied
        failures share the spacing before them, as SciPy does.
    """
    return fitted(family, data, Spacings(ties))


def least_squares(family: Model, data: LifeData, weighted: bool = False) -> Fit:
    """Fit by least squares between F at each timed failure and its expectation, i / (n + 1) in a complete sample.

    Under censoring the expectation is that of progressive Type-II order statistics with the same numbers at risk.
    ``weighted`` divides each square by its variance. Ranks are taken within each set of conditions.
    """
    return fitted(family, data, Squares(bool(weighted)))


def check_interval(criterion: Criterion | None, kind: str, what: str) -> None:
    if criterion and kind not in criterion.intervals:
        kinds = " or ".join(map(repr, criterion.intervals))
        raise ValueError(f"{criterion.title} has no information matrix to give {what}: use an interval of kind {kinds}")


def check_own(own: Own, family: Model, plan: Plan, simulated: Model, truth: dict[str, Any]) -> None:
    """Try a user's estimator on tests like those that it will be given."""
    if (padded := most_padded(_pilot(plan, simulated, truth))) is not None:
        own.check_padding(family, padded)


@program
def _pilot(plan: Plan, model: Model, truth: dict[str, Any]) -> LifeData:
    keys = jax.random.split(jax.random.key(0), min(500, 1 + 10**6 // plan.slots))
    return jax.vmap(lambda key: plan.sample(key, model, truth))(keys)


@program
def _log_likelihood(fit: Fit) -> Array:
    return fit.family.identified().likelihood(fit.data)(fit.observed.params(fit.optimum.x))


def fitted(family: Model, data: LifeData, criterion: Criterion | None) -> Fit:
    family = ready_to_fit(family, data)
    if criterion:
        criterion.check(family, data)
    params, optimum = summaries.maximum(Observed(family, data, criterion), False)
    fit = Fit(family, data, params, optimum, criterion)
    record(optimum.code)
    if is_concrete(optimum.code):
        if (
            np.all(np.asarray(optimum.code) == Status.TOO_FEW_LEVELS)
            and at_top_level()
            and (remainder := Remainder.of(fit.observed))
        ):
            fit = fit._replace(params=remainder.params, _remainder=remainder)
        if family.unidentified:
            warn(f"{ridge_note(family)} Fit {family.name}.identified() to say that you know this.")
        if np.asarray(optimum.code).any():
            warn(" ".join([family.name, *(f"({detail})" for detail in fit.details)]) + f": {fit.message}")
    return fit


def ridge_note(family: Model) -> str:
    product, first, second = family.product or ("",) * 3
    return (
        f"{first} and {second} are not identified: the data determine only {product} = {first} * {second}."
        f" The fit holds {first} = {second} as one representative."
    )
