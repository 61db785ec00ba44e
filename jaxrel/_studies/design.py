"""A study's arguments, checked and frozen into cells."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._inference.classical.fit import check_own
from jaxrel._inference.estimate import check_level
from jaxrel._model.criteria.own import Own
from jaxrel._model.data import LifeData
from jaxrel._model.model import Model
from jaxrel._model.params import Params
from jaxrel._model.ready import check_model
from jaxrel._model.targets import scalars
from jaxrel._numerics.checks import as_list, check_cells
from jaxrel._numerics.record import as_scalar, is_concrete, quoted, same_tree, show
from jaxrel._studies.estimators import Bayes, EBayes, Setting, prepare_estimator, resolved_for
from jaxrel._studies.prepared import Prepared
from jaxrel._studies.program import Cell
from jaxrel._studies.result import Labels
from jaxrel._studies.sharing import widened
from jaxrel._studies.words import stream
from jaxrel.losses import Loss, SquaredError
from jaxrel.plans import Plan
from jaxrel.plans._base import read_plan

MOST_DRAWS = 10_000_000
"""In one simulated test."""


class Arguments(NamedTuple):
    family: Any
    truth: Any
    plans: Any
    estimators: Any
    targets: Any
    level: Any


class Design(NamedTuple):
    labels: Labels
    cells: list[Cell]
    precision: str


def working_precision() -> str:
    return jax.numpy.result_type(float).name


def design(arguments: Arguments) -> Design:
    family, truth, plans, estimators, targets, level = arguments
    check_model(family)
    family, given = family.frozen(), as_list(list(plans.values()) if isinstance(plans, Mapping) else plans, "plans")
    check_cells(len(as_list(truth, "truth")) * len(given))
    given = list(map(_read_plan, given))
    family = resolved_for(family, given)
    truths = [_truth(family, values) for values in as_list(truth, "truth")]
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must be a dict such as {"MLE": MaximumLikelihood()}')
    targets = as_list(targets, "targets")

    def example(plan: Plan) -> LifeData:
        return jax.eval_shape(lambda: plan.sample(jax.random.key(0), family, truths[0]))

    setting = Setting(family, targets, given, example, None if level is None else check_level(level))
    prepared = {str(name): prepare_estimator(item, setting) for name, item in estimators.items()}
    own = [item for item in prepared.values() if isinstance(getattr(item, "criterion", None), Own)]
    for item, plan, values in itertools.product(own, given, truths):
        check_own(item.criterion, item.family, plan, family, values)  # type: ignore[attr-defined]
    losses, rules = _label_losses(list(estimators.values()), prepared)
    scalar_targets = scalars(targets, family.reading(truths[0]))

    names = list(map(str, plans) if isinstance(plans, Mapping) else map(repr, given))
    settings = [", ".join(f"{name}={show(value)}" for name, value in values.items()) for values in truths]
    labels = Labels(
        cells=[(setting, name, plan.n) for setting in settings for name, plan in zip(names, given, strict=True)],
        rules=[(name, label if prepared[name].prior else "none") for name, label in rules],
        scored=[list(losses).index(label) for _, label in rules],
        targets=list(map(repr, scalar_targets)),
        losses=list(losses),
        level=None if level is None else float(setting.level),
    )
    labels.check()
    shared = _copied((scalar_targets, list(prepared.values()), list(losses.values()), setting.level))
    family, truths, given = _copied((family, truths, given if own else widened(given, progressive=False)))
    substreams = np.array([stream(name)[0] for name in prepared])
    cells = [
        Cell(family.reading(values), values, plan, *shared, stream(values, plan), substreams)  # type: ignore[call-arg]
        for values in truths
        for plan in given
    ]
    return Design(labels, cells, working_precision())


def _copied(tree: Any) -> Any:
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


def _read_plan(given: Any) -> Plan:
    if (plan := read_plan(given)).draws > MOST_DRAWS:
        raise ValueError(
            f"{quoted(plan)} draws {plan.draws:,} lifetimes for each replicate, and a study's limit is {MOST_DRAWS:,}"
        )
    return plan


def _truth(family: Model, values: Any) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise ValueError(f"truth must be a dict of parameter values, or a list of them, not {quoted(values)}")
    params = Params(family.checked(values))
    known = (ordered := family.canonical(params)) is not params and is_concrete(dict(ordered))
    if known and not all(np.isclose(ordered[name], params[name], atol=0) for name in params):
        raise ValueError(f"the parts of {family!r} are estimated in order of median life, so give the truth so too")
    return {name: as_scalar(values[name], name) for name in family.reading(values).free}
