"""A study's arguments, checked and traced into cells."""

import collections
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._core.arrays import AnyArray, Scalar, Values
from jaxrel._core.checks import as_list, check_cells
from jaxrel._core.record import as_scalar, is_concrete, quoted, same_tree, show
from jaxrel._data import protocol
from jaxrel._data.life_data import LifeData
from jaxrel._inference.classical.choices import check_own, padded_test
from jaxrel._inference.estimate import check_level
from jaxrel._inference.statistic import Statistic
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._model.ready import traced_model
from jaxrel._studies.applied import Applied, NoTarget, Testing
from jaxrel._studies.estimators import Bayes, EBayes
from jaxrel._studies.prepared import Prepared
from jaxrel._studies.preparing import Setting, prepare_estimator, resolved_for
from jaxrel._studies.program import Cell
from jaxrel._studies.result import Labels
from jaxrel._studies.sharing import widened
from jaxrel._studies.words import stream
from jaxrel.future._events import Event
from jaxrel.losses import Loss, SquaredError
from jaxrel.plans._full import MOST_DRAWS, FullPlan
from jaxrel.plans._plan import traced_plan
from jaxrel.priors._drawn import DrawnTruth, is_drawn
from jaxrel.targets._ready import scalars


class Arguments(NamedTuple):
    family: Any
    truth: Any
    plans: Any
    estimators: Any
    targets: Any
    level: Scalar | None


class Design(NamedTuple):
    labels: Labels
    cells: list[Cell]
    precision: str

    @property
    def is_slow(self) -> bool:
        """Whether a replicate takes so long that a call should hold few."""
        return any(item.heavy or (item.method and item.method.random) for item in self.cells[0].estimators)

    @property
    def rows(self) -> int:
        """The most rows in one test."""
        return max(plan.slots for plan in {id(cell.plan): cell.plan for cell in self.cells}.values())


def working_precision() -> str:
    return jax.numpy.result_type(float).name


class _Simulated(NamedTuple):
    family: FullModel
    plans: list[FullPlan]
    truths: list[dict[str, Any]]
    priors: list[DrawnTruth | None]


def _simulated(model: object, truths: list[object], plans: list[object]) -> _Simulated:
    check_cells(len(truths) * len(plans))
    family = traced_model(model)
    given = [_read_plan(plan, family.reading(truths[0] if isinstance(truths[0], Mapping) else {})) for plan in plans]
    family = resolved_for(family, given)
    priors = [_prior(family, truth) for truth in truths]
    values = [_truth(family, x.typical() if x else own) for x, own in zip(priors, truths, strict=True)]
    if family.findings.reaches_below_zero and family.lives:
        for plan, own in itertools.product(given, values):
            family.lives.warn_below_zero("the study", plan.conditions, family.read(own))
    return _Simulated(family, given, values, priors)


def _prior(family: FullModel, truth: object) -> DrawnTruth | None:
    if isinstance(truth, Mapping) and is_drawn(truth):
        return DrawnTruth.of(family, truth)
    return truth if isinstance(truth, DrawnTruth) else None


def simulated_cell(model: object, truth: object, plan: object) -> Cell:
    """With no estimator."""
    family, (own,), (values,), (prior,) = _simulated(model, [truth], [plan])
    words = _stream(values, prior, own)
    return Cell(family.reading(values), values, own, [NoTarget()], [], [], None, words, np.zeros(0), prior)  # type: ignore[arg-type]


def check_padding(statistic: Statistic, cells: list[Cell]) -> None:
    """Try a user's function on a test from each kind of plan."""
    for cell in {type(cell.plan): cell for cell in cells}.values() if statistic.reads_data else ():
        if isinstance(test := padded_test(cell.plan, cell.family, cell.truth), LifeData):
            statistic.check_padding(test)


def design(arguments: Arguments) -> Design:
    model, truth, plans, estimators, targets, level = arguments
    listed = as_list(list(plans.values()) if isinstance(plans, Mapping) else plans, "plans")
    family, given, truths, priors = _simulated(model, as_list(truth, "truth"), listed)
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must be a dict such as {"MLE": MaximumLikelihood()}')
    is_empty = targets is None or (isinstance(targets, list | tuple) and not targets)
    targets = [NoTarget()] if is_empty else as_list(targets, "targets")

    def example(plan: FullPlan) -> Any:
        return jax.eval_shape(lambda: plan.sample(jax.random.key(0), family, truths[0]))

    setting = Setting(family, targets, given, example, None if level is None else check_level(level))
    prepared = {str(name): prepare_estimator(item, setting) for name, item in estimators.items()}
    for item, plan, values in itertools.product(prepared.values(), given, truths):
        if item.users_criterion:
            check_own(item.users_criterion, item.family, plan, family, values)
    losses, rules = _label_losses(list(estimators.values()), prepared)
    # Every truth must have each hyperparameter that is a target.
    kinds = {prior and prior.hyperparameters: prior for prior in priors}.values()
    *_, scalar_targets = (scalars(targets, _completed(family.reading(truths[0]), prior)) for prior in kinds)

    names = list(map(str, plans) if isinstance(plans, Mapping) else map(repr, given))
    settings = _label_truths(truths, priors)
    units = [_units(plan, family, truths[0]) for plan in given]
    for event, plan in itertools.product((x for x in scalar_targets if isinstance(x, Event)), given):
        event.check_model(family)
        if event.data_kind is not LifeData:
            raise ValueError(f"a study cannot score {event!r}: use a target, such as mean_repairs or quantile")
        if plan.data_kind is not LifeData and not isinstance(example(plan), LifeData):
            raise ValueError(f"{event!r} can be predicted only from LifeData, which {plan!r} does not give")
    labels = Labels(
        cells=[(setting, name, n) for setting in settings for name, n in zip(names, units, strict=True)],
        rules=[(name, label if prepared[name].prior else "none") for name, label in rules],
        scored=[list(losses).index(label) for _, label in rules],
        targets=list(map(repr, scalar_targets)),
        losses=list(losses),
        level=None if level is None else float(setting.level),
        tests={name: float(item.size) for name, item in prepared.items() if isinstance(item, Testing)},
    )
    labels.check()
    as_laid_out = any(item.reads_rows for item in prepared.values())
    shared = _copied((scalar_targets, list(prepared.values()), list(losses.values()), setting.level))
    family, truths, given = _copied((family, truths, given if as_laid_out else widened(given, progressive=False)))
    substreams = np.array([stream(name)[0] for name in prepared])
    cells = [
        Cell(family.reading(values), values, plan, *shared, _stream(values, prior, plan), substreams, prior)  # type: ignore[call-arg,arg-type]
        for values, prior in zip(truths, priors, strict=True)
        for plan in given
    ]
    for item in prepared.values() if is_concrete(cells) else ():
        if isinstance(item, Applied):
            check_padding(item.statistic, cells)
    return Design(labels, cells, working_precision())


def _completed(family: FullModel, prior: DrawnTruth | None) -> FullModel:
    return prior.completed(family) if prior else family


def _stream(truth: dict[str, Values], prior: DrawnTruth | None, plan: FullPlan) -> AnyArray:
    """Truths that are drawn share their random numbers, so that the risk is smooth in their priors."""
    return stream("drawn" if prior else truth, plan)


def _label_truths(truths: list[dict[str, Any]], priors: list[DrawnTruth | None]) -> list[str]:
    """Two priors that print alike are numbered."""
    labels, seen = [], collections.Counter[str]()
    for values, prior in zip(truths, priors, strict=True):
        label = repr(prior) if prior else ", ".join(f"{name}={show(value)}" for name, value in values.items())
        seen[label] += bool(prior)
        labels.append(label + (f" #{seen[label]}" if seen[label] > 1 else ""))
    return labels


def _copied(tree: object) -> Any:
    """A NumPy array is the caller's own, and may be changed in place."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def _label_losses(given: list[Any], prepared: dict[str, Prepared]) -> tuple[dict[str, Loss], list[tuple[str, str]]]:
    """Every distinct loss by its label, and each estimator's labels. Two that print alike but differ are numbered."""
    losses: dict[str, Loss] = {"SquaredError()": SquaredError()}
    rules = []
    for item, (name, estimator) in zip(given, prepared.items(), strict=False):
        written = as_list(item.losses, "losses") if isinstance(item, Bayes | EBayes) else estimator.losses
        for text, loss in zip(map(repr, written), estimator.losses, strict=True):
            label, copies = text, 1
            while not same_tree(losses.setdefault(label, loss), loss):
                label, copies = f"{text} #{copies + 1}", copies + 1
            rules.append((name, label))
    return losses, rules


def _read_plan(given: object, model: FullModel) -> FullPlan:
    if (plan := traced_plan(given, model)).draws > MOST_DRAWS:
        raise ValueError(
            f"{quoted(plan)} draws {plan.draws:,} lifetimes for each replicate, and a study's limit is {MOST_DRAWS:,}"
        )
    return plan


def _units(plan: Any, model: FullModel, truth: dict[str, AnyArray]) -> int:
    """The number of units. A user's plan that does not state it is run once."""
    if plan.n is not None:
        return plan.n
    # Inside a JAX transformation the values are not known, and no table is printed.
    if not is_concrete(data := plan.sample(jax.random.key(0), model, truth)):
        return plan.slots
    known = model.traced_for(data) if model.as_given is not None and not isinstance(data, LifeData) else None
    count = known.units(data) if known else protocol.declared_units(data)
    return plan.slots if count is None else round(float(count))


def _truth(family: FullModel, values: object) -> dict[str, AnyArray]:
    if not isinstance(values, Mapping):
        raise ValueError(f"truth must be a dict of parameter values, or a list of them, not {quoted(values)}")
    params = Params(family.checked(values))
    known = (ordered := family.canonical(params)) is not params and is_concrete(dict(ordered))
    if known and not all(np.isclose(ordered[name], params[name], atol=0) for name in params):
        raise ValueError(f"the parts of {family!r} are estimated in order of median life, so give the truth so too")
    return {name: as_scalar(values[name], name) for name in family.reading(values).free}
