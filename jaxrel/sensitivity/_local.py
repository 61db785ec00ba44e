"""Derivatives at one prior, and estimates over a grid of priors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import batch
from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, Data, on_host
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_floats
from jaxrel._core.status import Status
from jaxrel._data.columns import Numbers
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import check_loss
from jaxrel._inference.bayes.mcmc.draws import Draws
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import posterior
from jaxrel._inference.display import frame
from jaxrel._inference.estimate import Checked
from jaxrel._inference.reporting import report
from jaxrel._model.model import Model
from jaxrel._model.ready import ready_to_fit
from jaxrel.losses import Loss
from jaxrel.priors._prior import prepare_prior
from jaxrel.sensitivity._hyper import Hyper, Template, template
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import scalars

if TYPE_CHECKING:
    import pandas as pd

_SEGMENTS = 5


def checked_targets(family: Model, data: Data, priors: Template, targets: object, single: bool = False) -> list[Target]:
    """Raise now, while the values are known, for anything that tracing would only turn into NaN."""
    family = prepare_prior(ready_to_fit(family, data)[0], priors.at({}))[0]
    found = scalars(family.free if targets is None else targets, family)
    if single and len(found) != 1:
        raise ValueError("give one scalar target")
    return found


@takes_model
def table(
    family: Model,
    data: Data,
    prior: object,
    targets: Sequence[TargetLike] | None = None,
    loss: Loss | None = None,
    method: Method | None = None,
    key: Array | None = None,
    *,
    hyper: Hyper | None = None,
) -> "pd.DataFrame":
    """The effect of each hyperparameter on each estimate; by default those of the free parameters.

    ``elasticity`` is d log(estimate) / d log(hyperparameter). ``shift_in_sd`` is the first-order
    change from raising the hyperparameter by its own size, in posterior standard deviations.
    From a sampler the derivative is a covariance over the draws, and ``derivative_mcse`` its error.

    Parameters
    ----------
    family, data, prior, method, key : as in `jaxrel.posterior`.
    targets : a list of targets.
    loss : one of `jaxrel.losses`. By default squared error.
    hyper : the hyperparameters' values, if ``prior`` is a function of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> table(rel.families.exponential, data, prior).derivative.round(3).tolist()
    [0.2, -0.16]
    """
    priors = template(prior, hyper)
    wanted = checked_targets(family, data, priors, targets)

    def estimates(values: ByName) -> object:
        post = posterior(family, data, priors.at(values), method, key)
        problem, solution, chosen = post.problem, post.solution, check_loss(post.method, loss)
        results = [summaries.estimate(problem, solution, Quantity(t, post.family), chosen) for t in wanted]
        still = jax.lax.stop_gradient(post)
        variances = [still.assess(target).risk for target in wanted]
        parts = jnp.zeros((0, len(wanted)))
        if isinstance(solution, Draws):
            # Batch means: the spread of the derivative over stretches of the chains gives its error.
            length = solution.x.shape[1] // _SEGMENTS
            stretches = solution.x[:, : length * _SEGMENTS].reshape(-1, 1, length, solution.x.shape[-1])
            parts = jax.vmap(
                lambda x: jnp.stack(
                    [
                        summaries.estimate(problem, solution._replace(x=x), Quantity(t, post.family), chosen).value
                        for t in wanted
                    ]
                )
            )(stretches)
        return (jnp.stack([result.value for result in results]), parts), (results, variances)

    (slopes, parts), (results, variances) = on_host(program(jax.jacfwd(estimates, has_aux=True))(priors.values))
    rows = []
    for i, (target, result, variance) in enumerate(zip(wanted, results, variances, strict=True)):
        report(result.code, target)
        for name, value in priors.values.items():
            slope, spread = slopes[name][i], parts[name][:, i][np.isfinite(parts[name][:, i])]
            with np.errstate(all="ignore"):
                scaled = {
                    "elasticity": slope * value / result.value,
                    "shift_in_sd": slope * abs(value) / np.sqrt(variance),
                }
            error = {"derivative_mcse": spread.std(ddof=1) / np.sqrt(spread.size)} if spread.size > 1 else {}
            row = {
                "target": repr(target),
                "hyperparameter": name,
                "value": float(value),
                "estimate": float(result.value),
            }
            rows.append(row | {"derivative": slope} | error | scaled | {"status": Status(int(result.code)).name})
    return frame(rows)


@takes_model
def grid(
    family: Model,
    data: Data,
    prior: object,
    target: TargetLike,
    values: Mapping[str, Numbers],
    loss: Loss | None = None,
    method: Method | None = None,
    key: Array | None = None,
    *,
    hyper: Hyper | None = None,
) -> "pd.DataFrame":
    """The estimate at every combination of ``values``, a dict from hyperparameters to lists.

    `jaxrel.plots.sensitivity` draws the result for one or two hyperparameters.

    Parameters
    ----------
    family, data, prior, method, key : as in `jaxrel.posterior`.
    target : one scalar target.
    loss : one of `jaxrel.losses`. By default squared error.
    hyper : the hyperparameters' values, if ``prior`` is a function of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> grid(rel.families.exponential, data, prior, "rate", {"rate.rate": [1.0, 4.0]}).estimate.round(3).tolist()
    [0.8, 0.5]
    """
    priors = template(prior, hyper)
    (wanted,) = checked_targets(family, data, priors, [target], single=True)
    axes = [as_floats(values[name], name).reshape(-1) for name in priors.check(values)]
    points = {name: mesh.reshape(-1) for name, mesh in zip(values, np.meshgrid(*axes, indexing="ij"), strict=True)}

    def estimate(changes: ByName) -> Checked:
        post = posterior(family, data, priors.at(changes), method, key)
        return summaries.estimate(
            post.problem, post.solution, Quantity(wanted, post.family), check_loss(post.method, loss)
        )

    result = on_host(batch(estimate)(points))
    report(result.code, wanted)
    columns = points | {"estimate": result.value, "status": [Status(code).name for code in result.code]}
    return frame(columns | {"target": repr(wanted)})  # type: ignore[arg-type]
