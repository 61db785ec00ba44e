"""Methods side by side on one data set, and plans side by side in one sweep."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxrel._core.arrays import Data
from jaxrel._core.checks import as_list, check_choice
from jaxrel._core.keywords import takes_model
from jaxrel._core.status import Status, quietly
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import check_loss, choose_method
from jaxrel._inference.bayes.posterior import posterior
from jaxrel._inference.display import frame
from jaxrel._model.model import Model
from jaxrel._model.params import ParamValues
from jaxrel._model.ready import ready_to_fit
from jaxrel._seam.problem import Problem
from jaxrel._studies.estimators import AnyEstimator, MaximumLikelihood
from jaxrel._studies.study import Study
from jaxrel.losses import Loss
from jaxrel.methods import NUTS, Lindley, Method, Metropolis, Quadrature, TierneyKadane
from jaxrel.plans import Plan
from jaxrel.plans._information import expected, inverse, planned
from jaxrel.priors._prior import PriorLike, prepare_prior
from jaxrel.targets._base import TargetLike
from jaxrel.targets._ready import scalars

if TYPE_CHECKING:
    import pandas as pd


@takes_model
def compare_methods(
    family: Model,
    data: Data,
    prior: PriorLike,
    targets: Sequence[TargetLike] | None = None,
    loss: Loss | None = None,
    methods: Sequence[Method] | None = None,
    key: Array | None = None,
) -> "pd.DataFrame":
    """Each method's estimate, error and status, and its distance from the exact answer.

    ``targets`` are by default the free parameters, and ``methods`` all but importance sampling.
    The reference is the method that `posterior` chooses when given a key. A method that cannot do the job gives its
    reason as its status. Samplers use a fixed key unless you give one.

    Parameters
    ----------
    family, data, prior : as in `posterior`.
    loss : one of `jaxrel.losses`. By default squared error.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> found = compare_methods(rel.families.exponential, data, prior, methods=[rel.methods.Lindley()])
    >>> found.estimate.round(3).tolist()
    [0.8, 0.875]
    """
    fitted, data = ready_to_fit(family, data)
    fitted, checked = prepare_prior(fitted, prior)
    problem = Problem(fitted, data, checked)
    reference = choose_method(problem, None)
    chosen = [Quadrature(), Lindley(), TierneyKadane(), Metropolis(), NUTS()] if methods is None else methods
    named = {repr(m): choose_method(problem, m) for m in (reference, *as_list(chosen, "methods"))}
    loss = check_loss(reference, loss)
    wanted, key = (
        scalars(fitted.free if targets is None else targets, fitted),
        jax.random.key(0) if key is None else key,
    )
    rows: list[dict[str, Any]] = []
    for name, method in named.items():
        try:
            with quietly():
                check_loss(method, loss)
                post = posterior(family, data, prior, method, key)
                results = [post.summarise(summaries.estimate, target, loss) for target in wanted]
            found = [(float(value), float(error), Status(int(code)).name) for value, code, error in results]
        except ValueError as error:
            if not rows:
                raise
            found = [(np.nan, np.nan, str(error))] * len(wanted)
        for index, (target, (value, size, status)) in enumerate(zip(wanted, found, strict=True)):
            exact = rows[index]["estimate"] if index < len(rows) else value
            row = {"target": repr(target), "method": name, "estimate": value, "error": size}
            rows.append(row | {"distance": value - exact, "reference": repr(reference), "status": status})
    return frame([row for index in range(len(wanted)) for row in rows[index :: len(wanted)]])


@takes_model
def rank_plans(
    family: Model,
    truth: ParamValues,
    plans: Sequence[Plan] | Mapping[str, Plan],
    target: TargetLike,
    key: Array,
    *,
    estimator: AnyEstimator | None = None,
    by: str = "risk",
    replicates: int = 2000,
) -> "pd.DataFrame":
    """Candidate plans, best first, ``by`` the target's ``"risk"`` or ``"variance"`` or the test's ``"duration"``.

    All plans use the same random numbers, which sharpens the order, and plans of one kind and size
    share one compiled program. The estimator is by default the MLE, whose risk is its MSE. A plan's
    measures leave out its ``failed`` replicates, so read that column too.

    ``by="D"`` and ``by="A"`` add those columns: the determinant and the trace of the inverse of
    `planning.information`. They concern all the parameters, in their own units, and not the target.

    Parameters
    ----------
    family, truth : a model, and the true values of its free parameters.
    plans, target, estimator, replicates : as in `Study`, with one target and one estimator.
    key : a random key.

    Examples
    --------
    >>> import jax
    >>> import jaxrel as rel
    >>> tests = {"short": rel.plans.TypeII(20, 5), "long": rel.plans.TypeII(20, 11)}
    >>> rank_plans(rel.families.exponential, {"rate": 2.0}, tests, "rate", jax.random.key(0)).plan.tolist()
    ['long', 'short']
    """
    check_choice(by, "by", ("risk", "variance", "duration", "D", "A"))
    study = Study(family, truth, plans, {"estimator": estimator or MaximumLikelihood()}, [target], replicates)
    if len(study.design.labels.rules) * len(study.design.labels.targets) > 1 or not isinstance(truth, Mapping):
        raise ValueError("ranking needs one truth, one scalar target and one loss")
    table = study.with_common_numbers().run(key).to_frame()
    if by == "duration" and table.duration.isna().any():
        raise ValueError("to rank by duration, a plan's data must be LifeData or have a member named duration")
    table["variance"] = table.bias_mcse**2 * (table.replicates - table.failed)
    columns = ["plan", "risk", "risk_mcse", "variance", "bias", "duration", "duration_mcse", "failed"]
    if by in ("D", "A"):
        given = list(plans.values()) if isinstance(plans, Mapping) else as_list(plans, "plans")
        covariances = [inverse(expected(*planned(family, truth, x), key, replicates)) for x in given]
        table["D"] = [np.linalg.det(x) if np.isfinite(x).all() else float(x[0, 0]) for x in covariances]
        table["A"], columns = [float(np.trace(x)) for x in covariances], [*columns, "D", "A"]
    return table.sort_values(by, kind="stable")[columns]
