"""Any statistic of simulated tests."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.checks import check_key, whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import is_concrete, quoted
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.reporting import report
from jaxrel._inference.statistic import Function, Statistic, Tree, status_of
from jaxrel._model.model import Model
from jaxrel._studies.calls import Caller, joined, taken
from jaxrel._studies.design import check_padding, simulated_cell
from jaxrel._studies.program import Simulated, Task
from jaxrel._studies.routes.applied import FitsFirst
from jaxrel._studies.routes.attempts import PILOT, Programs, Setting
from jaxrel._studies.runner import Sizing
from jaxrel._studies.sharing import shapes
from jaxrel.plans import Plan
from jaxrel.priors._drawn import truth_of

_DRAWS = 100_000
"""Of a posterior. Each replicate picks one of them."""


class _Applying(Task):
    statistic: Statistic

    @property
    def passes(self) -> int:
        return 5 + 50 * len(self.statistic.fits)

    def __call__(self, test: Simulated) -> tuple[Tree, Array]:
        value, code = self.statistic(test.whole_data, test.known.optima)
        is_missing = jnp.stack([jnp.isnan(x).any() for x in jax.tree.leaves(value)]).any()
        return value, status_of(is_missing, code)


@takes_model
def simulate(
    family: Model,
    truth: Mapping[str, object] | Fit | Posterior,
    plan: Plan,
    statistic: Function,
    key: Array,
    replicates: int = 10_000,
) -> Tree:
    """Apply a function to each of many simulated tests. They are the tests of a `Study` with the same key.

    Parameters
    ----------
    family : the model to simulate.
    truth : the parameters' values; or a prior or a `Posterior`, from which each test draws its own; or a `Fit`.
    plan : the test to simulate.
    statistic : a ``jax.numpy`` function of the data. It may fit models to them, and may return arrays in tuples and
        dicts. Weigh each time by its count, since unused rows have a count of 0.
    key : a random key.
    replicates : how many tests to simulate. Each array of the result has them along its first axis.

    Examples
    --------
    >>> import jaxrel as rel
    >>> model, plan = rel.families.exponential, rel.plans.TypeI(20, 0.5)
    >>> failures = simulate(model, {"rate": 1.0}, plan, lambda data: data.failures, jax.random.key(0))
    >>> print(failures.shape, round(failures.mean()))
    (10000,) 8
    """
    key, count = check_key(key, "simulate"), whole(replicates, "replicates")
    if not isinstance(truth, Mapping | Fit | Posterior):
        raise ValueError(f"truth must be a dict of values or distributions, a fit or a posterior, not {quoted(truth)}")
    cell = simulated_cell(family, truth if isinstance(truth, Mapping) else _of_result(truth, key), plan)
    simulation = cell.simulation(key)
    function = Statistic.of(statistic, shapes(simulation).whole_data, "the statistic")
    if not jax.tree.leaves(function.shapes(shapes(simulation).whole_data)):
        raise ValueError(f"{function.name} must return a number, or arrays of them")
    task, indices = _Applying(cell.plan.slots, False, None, function), np.arange(count, dtype=np.uint32)
    if not is_concrete(simulation, task):
        values, codes = task.over(simulation.over(indices))
        report(codes, function.name)
        return values
    check_padding(function, [cell])

    caller = Caller(tuple(jax.local_devices()))
    size = Sizing(count, 1, False, cell.plan.slots, None).on(caller.devices).call
    programs, piloting = Programs(caller, size, count), cell.simulation(jax.random.key(0))
    pilot = functools.cache(lambda: taken(programs(piloting, np.arange(PILOT, dtype=np.uint32)), slice(PILOT)))
    run = FitsFirst(function.fits, task, Setting(caller, shapes(simulation), pilot, cell.truth, count)).attempt().run
    calls = np.split(indices, range(size, count, size))
    values, codes = joined([taken(run(programs, programs(simulation, own)), slice(own.size)) for own in calls])
    report(codes, function.name)
    return values


def _of_result(result: Fit | Posterior, key: Array) -> object:
    if np.ndim(result.status) or not result.usable:
        raise ValueError("the truth must be one fit or posterior that succeeded")
    model = result.family.without_hyperparameters
    if isinstance(result, Fit):
        return {name: result.params[name] for name in result.estimated}
    draws = result.sample(jax.random.fold_in(key, 2**32 - 7), _DRAWS)
    return truth_of({name: draws[name] for name in model.free})
