"""Priors fitted to earlier tests, or to what an expert believes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.arrays import AnyArray, ByName
from jaxrel._core.checks import as_list
from jaxrel._core.keywords import takes_model
from jaxrel._core.status import usable, warn
from jaxrel._data.life_data import LifeData
from jaxrel._inference.bayes.posterior import posterior
from jaxrel._inference.estimate import check_level, sides
from jaxrel._model.model import Model
from jaxrel._model.ready import traced_model, without_data
from jaxrel._numerics.descent import minimise
from jaxrel._numerics.special import eps
from jaxrel.methods import Quadrature
from jaxrel.priors._prior import PriorLike, prepare_prior
from jaxrel.sensitivity._hyper import Hyper, Template, template
from jaxrel.sensitivity._local import checked_targets
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity


class FittedPrior(NamedTuple):
    """A ``prior`` and its hyperparameters, ``hyper``. Use it only if ``converged``.

    ``objective`` is the value that the search optimised.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> said = rel.sensitivity.Statement("rate", 1 / 2, 2.0, 0.6827)
    >>> found = rel.sensitivity.elicit(rel.families.exponential, [said], {"rate": dist.LogNormal(1.0, 1.0)})
    >>> print(f"{found.hyper['rate.scale']:.2f}")
    0.69
    """

    prior: PriorLike
    hyper: dict[str, float]
    converged: bool
    objective: float
    """The summed log marginal likelihood, or the misfit to the statements."""


class Statement(NamedTuple):
    """The target lies between ``low`` and ``high`` with this probability, and is as likely below as above.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> said = rel.sensitivity.Statement("rate", 1 / 2, 2.0, 0.6827)
    >>> found = rel.sensitivity.elicit(rel.families.exponential, [said], {"rate": dist.LogNormal(1.0, 1.0)})
    >>> print(f"{found.hyper['rate.scale']:.2f}")
    0.69
    """

    target: TargetLike
    low: float
    high: float
    probability: float


def _fit(
    family: Model, priors: Template, free: Sequence[str] | None, cost: Callable[[PriorLike], Array]
) -> tuple[FittedPrior, Callable[[], float]]:
    """The best prior, and a function that gives the least curvature of the cost there."""
    names = priors.check(priors.values if free is None else free)
    if not prepare_prior(traced_model(family), priors.at({}))[1].proper:
        raise ValueError("fitting needs a dict of proper priors")
    ranges = [priors.ranges[name] for name in names]
    start = np.array([bounds.unconstrain(priors.values[name]) for name, bounds in zip(names, ranges, strict=True)])

    def place(u: AnyArray) -> ByName:
        return {name: bounds.constrain(u[i])[0] for i, (name, bounds) in enumerate(zip(names, ranges, strict=True))}

    evaluate = program(jax.value_and_grad(lambda u: cost(priors.at(place(u)))))
    found = minimise(evaluate, start, -np.inf, np.inf, eps() ** 0.35)
    values = {name: float(value) for name, value in (priors.values | place(found.x)).items()}

    def least_curvature() -> float:
        sizes = np.array(
            [1.0 if bounds.is_positive else max(abs(u), 1.0) for u, bounds in zip(found.x, ranges, strict=True)]
        )
        hessian = np.array(
            [
                (evaluate(found.x + step)[1] - evaluate(found.x - step)[1]) * sizes / 2e-3
                for step in np.diag(1e-3 * sizes)
            ]
        )
        return float(np.linalg.eigvalsh((hessian + hessian.T) / 2)[0]) if np.all(np.isfinite(hessian)) else np.nan

    return FittedPrior(priors.at(values), values, found.converged, found.value), least_curvature


@takes_model
def empirical_bayes(
    family: Model,
    tests: Sequence[LifeData],
    prior: object,
    free: Sequence[str] | None = None,
    *,
    hyper: Hyper | None = None,
) -> FittedPrior:
    """The hyperparameters that maximise the marginal likelihood of several tests, each with its own parameters.

    The search starts at ``prior`` and moves the hyperparameters in ``free``, by default all.
    Tests that differ no more than chance allows have no maximum, and the result says so.

    Parameters
    ----------
    family, tests : any model, and a list of data sets.
    hyper : the hyperparameters' values, if ``prior`` is a function of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> tests = [rel.LifeData.from_times([1.0, 3.0])] * 2
    >>> found = empirical_bayes(rel.families.exponential, tests, {"rate": dist.Gamma(2.0, 1.0)}, ["rate.rate"])
    >>> print(f"{found.hyper['rate.rate']:.2f}")
    4.00
    """
    priors, tests = template(prior, hyper), as_list(tests, "tests")
    for test in tests:
        checked_targets(family, test, priors, None)
    stacked = LifeData.stack(tests)

    def cost(candidate: PriorLike) -> Array:
        method = Quadrature(nodes=61)
        return -jnp.mean(
            jax.vmap(lambda data: posterior(family, data, candidate, method).log_marginal_likelihood)(stacked)
        )

    fitted, least_curvature = _fit(family, priors, free, cost)
    # On an asymptote the gradient vanishes too, but then so does the curvature.
    converged = fitted.converged and least_curvature() > 30 * eps() ** 0.35
    if not converged:
        warn(
            "the marginal likelihood has no clear maximum: the tests may be too few or too alike."
            " Pool them, or hold a hyperparameter fixed with free="
        )
    return fitted._replace(converged=converged, objective=-fitted.objective * len(tests))


@takes_model
def elicit(
    family: Model,
    statements: Sequence[Statement],
    prior: object,
    free: Sequence[str] | None = None,
    *,
    hyper: Hyper | None = None,
) -> FittedPrior:
    """The hyperparameters under which the statements hold.

    The search starts at ``prior`` and moves the hyperparameters in ``free``, by default all. Each
    statement sets two quantiles, so it pins down two hyperparameters. ``converged`` means that
    every limit is met to within 1% of its statement's width, on the target's link scale.

    Parameters
    ----------
    family : any model.
    statements : one or more `Statement`.
    hyper : the hyperparameters' values, if ``prior`` is a function of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> said = rel.sensitivity.Statement("rate", 1 / 2, 2.0, 0.6827)
    >>> found = rel.sensitivity.elicit(rel.families.exponential, [said], {"rate": dist.LogNormal(1.0, 1.0)})
    >>> print(f"{found.hyper['rate.scale']:.2f}")
    0.69
    """
    priors = template(prior, hyper)
    goals = []
    for target, low, high, probability in (
        [statements] if isinstance(statements, Statement) else as_list(statements, "statements")
    ):
        (wanted,) = checked_targets(family, without_data(family), priors, [target], single=True)
        links = np.asarray(wanted.to_link(traced_model(family), jnp.array([low, high], dtype=float)))
        if not (np.all(np.isfinite(links)) and links[0] < links[1]):
            raise ValueError(f"a statement on {wanted!r} needs low < high, both inside its range, got {low} and {high}")
        goals.append((wanted, links, (1 + sides() * check_level(probability)) / 2))

    def cost(candidate: PriorLike) -> Array:
        # With no data the posterior is the prior, and quadrature gives any target's quantiles under it.
        post, total = posterior(family, without_data(family), candidate, Quadrature(nodes=61)), jnp.zeros(())
        for wanted, links, p in goals:
            marginal = post.solution.marginal(post.problem, Quantity(wanted, post.family))
            total += jnp.sum(((jax.vmap(marginal.quantile)(p).value - links) / (links[1] - links[0])) ** 2)
        return jnp.where(usable(post.solution.code), jnp.sqrt(1 + total) - 1, jnp.nan)

    fitted, _ = _fit(family, priors, free, cost)
    met = bool(fitted.objective < 0.01**2 / 2)
    if not met:
        warn("no prior of this form met the statements: relax one, free more hyperparameters or start nearer")
    return fitted._replace(converged=met)
