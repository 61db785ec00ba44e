"""From an estimator as the user writes it to one that is ready for a study's program."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel._core.checks import as_list, check_choice, true_or_false, whole
from jaxrel._core.record import as_scalar, quoted, show
from jaxrel._data.conditions import concatenate, only
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes.choices import check_loss, choose_method, interval_function, need_quantiles
from jaxrel._inference.bayes.e_bayes import deterministic_method
from jaxrel._inference.classical import bootstrap, exact
from jaxrel._inference.classical.choices import check_correction, check_interval
from jaxrel._inference.classical.fit import INTERVALS
from jaxrel._inference.statistic import Statistic
from jaxrel._model.full import FullModel
from jaxrel._model.life_model import warn_of_pooling
from jaxrel._model.ready import check_free, traced_model
from jaxrel._seam.problem import Problem
from jaxrel._studies.applied import NoTarget, OfTargets, Testing, by_target
from jaxrel._studies.estimators import AnyEstimator, Bayes, ClassicalEstimator, EBayes, Estimator, Test
from jaxrel._studies.prepared import Averaged, Bayesian, Classical, Prepared
from jaxrel.future._events import Event
from jaxrel.losses import SquaredError
from jaxrel.plans._full import FullPlan
from jaxrel.plans._information import is_by_formula
from jaxrel.plans._plan import traced_plan
from jaxrel.plans._user import UserPlan
from jaxrel.priors._hyperprior import prepare_hyperprior
from jaxrel.priors._prior import prepare_prior
from jaxrel.targets._base import TargetLike
from jaxrel.targets._ready import scalars


class Setting(NamedTuple):
    """What an estimator must know of its study."""

    simulated: FullModel
    targets: list[TargetLike]
    plans: list[FullPlan]
    example: Callable[[FullPlan], LifeData]
    """The shapes of a plan's data."""
    level: Any


def resolved_for(model: FullModel, plans: list[FullPlan]) -> FullModel:
    """The traced model, checked against the conditions of every plan."""
    if not model.needs:
        return model
    for plan in plans:
        model.resolved(plan.conditions)
    return model.resolved(concatenate([only(plan.conditions, model.needs) for plan in plans]))


def prepare_estimator(given: object, study: Setting) -> Prepared:
    if not isinstance(given, AnyEstimator):
        raise ValueError(
            f"an estimator is MaximumLikelihood(), Bayes(prior), Estimator(function) or their like, not {quoted(given)}"
        )
    if isinstance(given, Test):
        return _testing(given, study)
    if any(isinstance(target, NoTarget) for target in study.targets):
        raise ValueError("targets must not be empty, unless every estimator is a Test")
    family = study.simulated if given.family is None else given.family
    family = resolved_for(traced_model(family), study.plans)
    # A built-in model takes any built-in plan's data, and tracing every plan would be slow.
    for plan in (x for x in study.plans if isinstance(x, UserPlan) or not family.lives):
        family = family.traced_for(study.example(plan))
    for plan in study.plans if family.lots else ():
        traced_plan(plan, family)
    if family.lots or study.simulated.lots:
        for event in (target for target in study.targets if isinstance(target, Event)):
            raise ValueError(f"a study cannot score {event!r} for units in lots")
    warn_of_pooling(family, study.simulated.needs)
    check_free(family)
    if isinstance(given, Estimator) and (own := _of_targets(given, family, study)):
        return own
    return _bayesian(given, family, study) if isinstance(given, Bayes | EBayes) else _classical(given, family, study)


def _testing(given: Test, study: Setting) -> Testing:
    example, size = study.example(study.plans[0]), as_scalar(given.size, "size")
    statistic = Statistic.of(given.function, example, "the test")
    if getattr(found := statistic.shapes(example), "shape", None) != () or not jnp.issubdtype(
        found.dtype, jnp.floating
    ):
        raise ValueError(f"{statistic.name} must return one number, its p-value")
    if not 0 < size < 1:
        raise ValueError(f"the size of a test must be between 0 and 1, got {show(size)}")
    return Testing(study.simulated, scalars(study.targets, study.simulated), [SquaredError()], "", statistic, size)


def _of_targets(given: Estimator, family: FullModel, study: Setting) -> OfTargets | None:
    """None for an estimator of the parameters."""
    example = study.example(study.plans[0])
    statistic = Statistic.of(given.function, example, "your estimator")
    found, targets = statistic.shapes(example), scalars(study.targets, family)
    labels = tuple(map(repr, targets))
    if isinstance(found, Mapping) and not any(isinstance(entry, tuple | list) for entry in found.values()):
        has_every_parameter = found.keys() >= set(family.reading(found).free)
        if has_every_parameter or not found.keys() & set(labels):
            return None
    by_target(found, labels, statistic.name, study.level is not None)
    if given.bias_corrected:
        raise ValueError(f"bias_corrected needs {statistic.name} to return every free parameter")
    return OfTargets(family, targets, [SquaredError()], "own", statistic, labels)


def _classical(given: ClassicalEstimator, family: FullModel, study: Setting) -> Classical:
    check_choice(given.interval, "interval", INTERVALS)
    criterion = given.criterion(family, study.example(study.plans[0]))
    if study.level is not None or not (criterion and criterion.is_users and not criterion.direct):
        check_interval(criterion, given.interval, f"a {given.interval} interval")
    if study.level is not None:
        exact.check_applies(family, given.interval)
    for plan in {jax.tree.structure(plan): plan for plan in study.plans}.values() if criterion else ():
        jax.eval_shape(lambda data: criterion.check(family, data), study.example(plan))  # type: ignore[union-attr]
    resamples, kind = whole(given.resamples, "resamples", 100), given.bias_corrected
    correction = kind if isinstance(kind, str) else "bootstrap" * true_or_false(kind, "bias_corrected")
    if correction:
        check_correction(family, criterion, correction)
    is_exact = study.level is not None and given.interval in ("pivotal", "exact")
    if is_exact and (correction == "bootstrap" or any(isinstance(target, Event) for target in study.targets)):
        raise ValueError(
            f"an interval of kind {given.interval!r} goes with neither an event nor a bootstrap correction"
        )
    simulates = correction == "bootstrap" or (correction and not all(is_by_formula(family, x) for x in study.plans))
    resampled = study.level is not None and given.interval in bootstrap.KINDS
    if resampled and round(resamples * (1 - study.level) / 2) < 5:
        raise ValueError(
            f"an interval at level {study.level:g} needs {round(10 / (1 - study.level))} resamples or more"
        )
    shared = family, scalars(study.targets, family), [SquaredError()], given.interval
    return Classical(*shared, criterion, resamples * bool(resampled or simulates), correction)  # type: ignore[arg-type]


def _bayesian(given: Bayes | EBayes, family: FullModel, study: Setting) -> Bayesian:
    example = study.example(study.plans[0])
    if isinstance(given, EBayes):
        family, hyper = prepare_hyperprior(family, given.prior, given.hyper, given.nodes, given.tolerance)
        prior, method = hyper.at(hyper.landmarks()[0]), deterministic_method(family, example, hyper, given.method)
    else:
        family, prior = prepare_prior(family, given.prior)
        method = choose_method(Problem(family, example, prior), given.method)
    interval_function(method, given.interval)
    losses = [check_loss(method, loss) for loss in as_list(given.losses, "losses")]
    method.check(Problem(family, example, prior))
    if any(isinstance(target, Event) for target in study.targets):
        need_quantiles(method, "a predictive distribution")
    shared = family, scalars(study.targets, family), losses, given.interval, prior, method
    return Averaged(*shared, hyper) if isinstance(given, EBayes) else Bayesian(*shared)
