"""Whether a classical estimator can give what is asked of it."""

import jax

from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName
from jaxrel._core.checks import check_choice
from jaxrel._data.life_data import LifeData
from jaxrel._data.reshaping import has_padding
from jaxrel._inference.classical.criteria.own import most_padded
from jaxrel._model.full import FullModel
from jaxrel._seam.criterion import Criterion
from jaxrel.plans._full import FullPlan


def check_interval(criterion: Criterion | None, kind: str, what: str) -> None:
    if criterion and kind not in criterion.intervals:
        kinds = " or ".join(map(repr, criterion.intervals))
        raise ValueError(f"{criterion.title} has no information matrix to give {what}: use an interval of kind {kinds}")


def check_correction(model: FullModel, criterion: Criterion | None, kind: str) -> None:
    check_choice(kind, "a bias correction", ("bootstrap", "cox-snell"))
    if kind == "cox-snell" and criterion:
        raise ValueError(f"Cox and Snell's bias is that of the MLE, and not of {criterion.title}: use the bootstrap")
    if kind == "cox-snell" and (ends := set(model.data_bound) & set(model.free)):
        raise ValueError(f"{ends.pop()} is an end of the support, so its bias has no such expansion: use the bootstrap")


def check_own(own: Criterion, family: FullModel, plan: FullPlan, simulated: FullModel, truth: ByName) -> None:
    """Try a user's estimator on tests like those that it will be given."""
    if isinstance(test := padded_test(plan, simulated, truth), LifeData) and has_padding(test):
        own.check_padding(family, test)


def padded_test(plan: FullPlan, model: FullModel, truth: ByName) -> LifeData | None:
    """A simulated test with much padding, if the plan gives life data."""
    return most_padded(tests) if isinstance(tests := _pilot(plan, model, truth), LifeData) else None


@program
def _pilot(plan: FullPlan, model: FullModel, truth: ByName) -> LifeData:
    keys = jax.random.split(jax.random.key(0), min(500, 1 + 10**6 // plan.slots))
    return jax.vmap(lambda key: plan.sample(key, model, truth))(keys)
