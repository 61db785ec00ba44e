"""The influence function of a prior (Gustafson and Wasserman, 1995)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.arrays import Data, Values
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_floats, quoted
from jaxrel._core.status import Status, quietly, usable
from jaxrel._data.columns import Numbers
from jaxrel._inference.bayes.choices import choose_method
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import Posterior, posterior, solve
from jaxrel._inference.display import frame
from jaxrel._inference.reporting import report, with_status
from jaxrel._model.model import Model, check_names
from jaxrel._seam.problem import Problem
from jaxrel.priors._prior import PriorLike
from jaxrel.sensitivity._evidence import log_evidence
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import quantity

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 41


@takes_model
def influence(
    family: Model,
    data: Data,
    prior: PriorLike,
    target: TargetLike,
    method: Method | None = None,
    key: Array | None = None,
    *,
    at: Mapping[str, Numbers] | None = None,
) -> "pd.DataFrame":
    """How a posterior mean moves when a little of one parameter's prior is moved to each ``value``.

    With a share epsilon there, the mean moves by about epsilon times the ``influence``. The other parameters keep their
    priors. `jaxrel.plots.sensitivity` draws the result.

    Parameters
    ----------
    family, data, prior, method, key : as in `jaxrel.posterior`. The prior must be a dict of proper distributions.
    target : one scalar target.
    at : a dict from parameters to their values. By default 41 values of each, over twice its posterior's range.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> influence(rel.families.exponential, data, prior, "rate", at={"rate": [0.25, 1.5]}).influence.round(2).tolist()
    [-1.32, 0.41]
    """
    post = posterior(family, data, prior, method, key)
    wanted, evidence = quantity(target, post.family), log_evidence(post, "an influence function")
    if wanted.shape or wanted.target.reads_effect:
        raise ValueError("give one scalar target, which the parameters determine")
    if post.problem.prior.joint:
        raise ValueError(
            "an influence function needs a distribution for each parameter, and not for a target or for all"
        )
    if not usable(post.status):
        raise ValueError(f"an influence function needs a posterior. {post.status.message}")
    if at is not None and not isinstance(at, Mapping):
        raise ValueError(f"at must be a dict from parameters to lists of their values, not {quoted(at)}")
    grids = _usual_values(post) if at is None else {name: as_floats(x, name).ravel() for name, x in at.items()}
    check_names(post.family, grids, "there is no prior on", post.family.free)
    post.family.check_ranges(grids)
    mean, rows = float(post.estimate(target)), []
    for name, values in grids.items():
        for value in values:
            (log_mass, moved), code = with_status(_given)(post.problem.given(name, value), wanted, method, key)
            found = {"influence": np.exp(log_mass - evidence) * (moved - mean), "status": Status(int(code)).name}
            rows.append({"target": repr(wanted), "parameter": name, "value": value} | found)
    report(np.array([Status[row["status"]] for row in rows]), f"the influence on {wanted!r}")
    return frame(rows)


def _usual_values(post: Posterior) -> dict[str, Values]:
    """Evenly spaced on each parameter's unbounded scale."""
    found = {}
    for name, draws in post.sample(jax.random.key(0), 1000).items():
        bounds = post.family.range(name, post.data)
        low, high = np.quantile(np.asarray(bounds.unconstrain(draws)), [0.025, 0.975])
        found[name] = np.asarray(bounds.constrain(low + (high - low) * np.linspace(-0.5, 1.5, _POINTS))[0])
    return found


def _given(problem: Problem, wanted: Quantity, method: Method | None, key: Array | None) -> tuple[float, float]:
    """The log marginal likelihood and the target's mean, in a problem with one parameter fixed."""
    if not problem.names:
        log_likelihood, value = _at_the_point(problem, wanted)
        return float(log_likelihood), float(value)
    with quietly():
        post = solve(problem, choose_method(problem, method, key is not None), key)
        return float(post.log_marginal_likelihood), float(post.estimate(wanted.target))


@program
def _at_the_point(problem: Problem, wanted: Quantity) -> tuple[Array, Array]:
    params = problem.model.completed({})
    return problem.model.likelihood(problem.data)(params), wanted.value(params)
