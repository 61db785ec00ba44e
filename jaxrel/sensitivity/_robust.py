"""Robust Bayes: the range of an estimate over a box of priors."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxrel._compile.programs import program
from jaxrel._core.arrays import AnyArray, Data, Values
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_floats
from jaxrel._core.status import warn
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import posterior
from jaxrel._model.model import Model
from jaxrel._numerics.descent import minimise
from jaxrel._numerics.special import eps
from jaxrel.losses import Loss
from jaxrel.sensitivity._hyper import Hyper, template
from jaxrel.sensitivity._local import checked_targets
from jaxrel.targets._base import TargetLike


class Extremes(NamedTuple):
    """From `extremes`: the ``low`` and the ``high`` estimate, with their hyperparameters ``at_low`` and ``at_high``.

    ``converged`` says whether the searches settled.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> found = rel.sensitivity.extremes(rel.families.exponential, data, prior, "rate", {"rate.rate": (1.0, 4.0)})
    >>> print(f"{found.low:.3f} {found.high:.3f}")
    0.500 0.800
    """

    low: float
    high: float
    at_low: dict[str, float]
    at_high: dict[str, float]
    converged: bool


@takes_model
def extremes(
    family: Model,
    data: Data,
    prior: object,
    target: TargetLike,
    box: Mapping[str, tuple[float, float]],
    loss: Loss | None = None,
    method: Method | None = None,
    *,
    hyper: Hyper | None = None,
) -> Extremes:
    """The range of an estimate as each hyperparameter in ``box`` moves between its (low, high).

    A coarse lattice, corners included, seeds gradient searches from its three best points. If the
    estimate is missing at any lattice point the range is NaN. The method must be deterministic.

    Parameters
    ----------
    family, data, prior, method : as in `jaxrel.posterior`.
    target : one scalar target.
    loss : one of `jaxrel.losses`. By default squared error.
    hyper : the hyperparameters' values, if ``prior`` is a function of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> found = rel.sensitivity.extremes(rel.families.exponential, data, prior, "rate", {"rate.rate": (1.0, 4.0)})
    >>> print(f"{found.low:.3f} {found.high:.3f}")
    0.500 0.800
    """
    priors = template(prior, hyper)
    (wanted,) = checked_targets(family, data, priors, [target], single=True)
    names = priors.check(box)
    ends = [as_floats(box[name], name) for name in names]
    if len(names) > 10 or not all(end.shape == (2,) and -np.inf < end[0] <= end[1] < np.inf for end in ends):
        raise ValueError("box must give a finite (low, high) for each of at most 10 hyperparameters")
    if getattr(method, "random", False):
        raise ValueError("a search needs a deterministic method, not a sampler")
    low, high = np.array(ends).T

    def place(u: AnyArray) -> dict[str, AnyArray]:
        return dict(zip(names, low + u * (high - low), strict=True))

    evaluate = program(
        jax.value_and_grad(lambda u: posterior(family, data, priors.at(place(u)), method).estimate(wanted, loss))
    )
    lattice = np.array(
        list(itertools.product(np.linspace(0, 1, max(2, min(9, int(750 ** (1 / low.size))))), repeat=low.size))
    )
    values = np.array([evaluate(u)[0] for u in lattice])
    if not np.all(np.isfinite(values)):
        where = {name: float(value) for name, value in place(lattice[np.argmin(np.isfinite(values))]).items()}
        warn(f"{wanted!r} has no estimate at {where}, so its range is unknown: shrink the box")
        return Extremes(np.nan, np.nan, where, where, False)

    scale, best = max(np.ptp(values), np.abs(values).max() * eps() ** 0.3, 1e-300), []
    for sign in (1 / scale, -1 / scale):

        def signed(u: Values, sign: float = sign) -> tuple[float, Values]:
            return tuple(sign * np.asarray(part) for part in evaluate(u))

        searches = [minimise(signed, lattice[i], 0.0, 1.0, eps() ** 0.27) for i in np.argsort(sign * values)[:3]]
        best.append(min(searches, key=lambda search: search.value))
    converged = all(search.converged for search in best)
    if not converged:
        warn(f"the search for the extremes of {wanted!r} did not converge, so the true range may be wider")
    at_low, at_high = ({name: float(value) for name, value in place(search.x).items()} for search in best)
    return Extremes(float(best[0].value * scale), float(-best[1].value * scale), at_low, at_high, converged)
