"""The likelihood-ratio test between nested fits."""

import itertools
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, xlogy

from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, Scalar, Values, on_host
from jaxrel._core.record import is_concrete, same_tree
from jaxrel._core.status import warn
from jaxrel._data.life_data import LifeData, covariates_of, named_blocks
from jaxrel._inference.checking.residuals import check_fit, log_levels
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.full import FullModel
from jaxrel._model.params import Params
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.special import eps, nan_unless
from jaxrel._seam.surface import Observed


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`. A small ``p_value`` is evidence against the smaller model.

    The ``statistic`` is twice the gain in log-likelihood, and ``degrees_of_freedom`` the number of further parameters.

    >>> import jaxrel as rel
    >>> fits = [rel.mle(x, rel.datasets.nist_8413()) for x in (rel.families.exponential, rel.families.weibull)]
    >>> rel.likelihood_ratio_test(*fits).p_value > 0.05
    True
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(first: Fit, second: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, by the chi-square approximation. Either may come first.

    If the smaller model has a parameter of the larger one at an end of its range, such as a spread of 0, the statistic
    follows an equal mixture of chi-squares with those degrees of freedom and with one fewer (Self and Liang, 1987).
    With several such parameters, that mixture bounds the p-value from above. It warns if it finds no parameters at
    which the larger model equals the smaller fit, or finds several. It refuses to count the parts of a mixture, since
    the parameters of a part that is absent are not identified.

    In a study's `Test`, and under ``jit`` and ``vmap``, the models are taken to be nested, and the p-value is NaN if
    a fit failed or the larger model fits worse.

    Parameters
    ----------
    first, second : two fits by maximum likelihood to the same data.

    Examples
    --------
    >>> from jaxrel import datasets, families, mle
    >>> fits = [mle(family, datasets.nist_8413()) for family in (families.exponential, families.weibull)]
    >>> likelihood_ratio_test(*fits).degrees_of_freedom
    1
    """
    import scipy.stats

    is_traced = isinstance(first, Fit) and isinstance(second, Fit) and not is_concrete(first.optimum, second.optimum)
    for fit in (first, second):
        if not is_traced:
            check_fit(fit, "likelihood_ratio_test", of_lives=False)
        if fit.criterion:
            raise ValueError(f"likelihood_ratio_test needs fits by maximum likelihood, not by {fit.method}")
    small, large = sorted((first, second), key=lambda fit: len(fit.estimated))
    if not (extra := len(large.estimated) - len(small.estimated)):
        raise ValueError("the fits have as many parameters as each other, so neither is nested: use rank_families")
    if not is_traced and not same_data(small.data, large.data):
        raise ValueError("the fits are to different data, so their likelihoods cannot be compared")
    if _subpopulations(large.family) > _subpopulations(small.family):
        raise ValueError(
            f"if {small.family!r} is true, the further part of {large.family!r} is not identified, so the statistic has"
            " no chi-square distribution. Compare the fits' BIC, or refit both to tests simulated from the smaller one"
        )
    if is_traced:
        return _traced(small, large, extra)
    statistic = 2 * (float(large.log_likelihood) - float(small.log_likelihood))
    if statistic < -(eps() ** 0.5) * (1 + abs(float(large.log_likelihood))):
        raise ValueError(f"{large.family!r} fits worse than {small.family!r}, so it does not contain it")
    if (closest := _closest(small, large)) is None:
        warn(f"{small.family!r} does not seem to be a case of {large.family!r}, so the p-value may mean nothing")
    elif _is_reached_twice(small, large, closest):
        warn(
            f"{large.family!r} equals the smaller fit at many values of its parameters, or only in a limit, so the"
            " statistic has no chi-square distribution, and the p-value may be far off"
        )
    p_value = scipy.stats.chi2.sf(statistic, extra)
    if closest and _on_boundary(small, large, closest):
        # With one further parameter, half of the mixture lies at 0.
        at_zero = statistic < eps() ** 0.6 * (1 + abs(float(large.log_likelihood)))
        p_value = 1.0 if at_zero else (p_value + (scipy.stats.chi2.sf(statistic, extra - 1) if extra > 1 else 0.0)) / 2
    return LikelihoodRatio(max(statistic, 0.0), extra, float(p_value))


def _chi_square_tail(x: Array, degrees: int) -> Array:
    """By its finite sum. JAX's incomplete gamma function would take longer than a fit from a table."""
    total = erfc(jnp.sqrt(x / 2)) if degrees % 2 else 0 * x
    for power in np.arange(degrees % 2 / 2, degrees / 2).tolist():
        total += jnp.exp(xlogy(power, x / 2) - x / 2 - math.lgamma(power + 1))
    return total


def _traced(small: Fit, large: Fit, extra: int) -> LikelihoodRatio:
    """A boundary parameter that the smaller model lacks is taken to be at its end there."""
    statistic, level = 2 * (large.log_likelihood - small.log_likelihood), 1 + jnp.abs(large.log_likelihood)
    statistic = nan_unless(statistic >= -(eps() ** 0.5) * level, jnp.maximum(statistic, 0.0))
    model, p_value = large.family, _chi_square_tail(statistic, extra)
    at_ends = [
        jnp.isin(small.params[name], jnp.array(model.ranges[name])) if name in small.params else jnp.array(True)
        for name in model.hints.boundary_parameters
        if name in model.free and name not in small.estimated
    ]
    if at_ends:
        mixed = (p_value + _chi_square_tail(statistic, extra - 1)) / 2
        p_value = jnp.where(jnp.stack(at_ends).any(), jnp.where(statistic < eps() ** 0.6 * level, 1.0, mixed), p_value)
    return LikelihoodRatio(cast(float, statistic), extra, cast(float, p_value))


def _subpopulations(model: FullModel) -> int:
    return len(model.components) if model.lives and model.lives.is_mixed else 1


def _is_reached_twice(small: Fit, large: Fit, closest: dict[str, Any]) -> bool:
    """Whether a search from elsewhere finds other parameters at which the larger model equals the smaller fit."""
    model = large.family
    if not (model.lives and small.family.lives) or model.lots:
        return False
    if not set(covariates_of(large.data)) >= set(small.family.needs):
        return False
    observed = large.observed
    found = observed.space.locate(model.completed(closest))
    found = jnp.where(jnp.isfinite(found), found, large.optimum.x)
    start = found + 0.7 * observed.space.unit(found) * (-1.0) ** np.arange(found.size)
    distance, other = _distance(Observed(small.family, large.data), small.optimum.x, observed, start)
    names = [name for name in model.identified().free if name in closest]
    gaps = [abs(other[name] - closest[name]) / (abs(closest[name]) + abs(large.params[name])) for name in names]
    return bool(distance < 1e-5 and max(gaps) > 0.01)


def _closest(small: Fit, large: Fit) -> dict[str, Scalar] | None:
    """Parameters at which the larger model equals the smaller fit, if any are found."""
    model, ends = large.family, [name for name in large.family.hints.boundary_parameters if name not in small.params]
    if set(model.free) - set(ends) <= small.params.keys():
        for corner in itertools.islice(itertools.product(*(filter(np.isfinite, model.ranges[n]) for n in ends)), 16):
            point = {name: small.params[name] for name in model.free if name not in ends} | dict(
                zip(ends, corner, strict=True)
            )
            if abs(_height(large.observed, point) - small.log_likelihood) < eps() ** 0.5 * (
                1 + abs(small.log_likelihood)
            ):
                return point
    if not (model.lives and small.family.lives):
        return None
    # The smaller model may have been fitted without the conditions that only the larger one reads.
    if not set(covariates_of(large.data)) >= set(small.family.needs):
        return None
    observed, start = large.observed, large.optimum.x
    if spreads := {name: 0.0 for name in model.spreads if name in ends}:
        observed = Observed(model.effects.member, large.data)
        start = observed.space.locate(Params(large.params))
    distance, point = _distance(Observed(small.family, large.data), small.optimum.x, observed, start)
    return point | spreads if distance < 1e-3 else None


@program
def _height(observed: Observed, values: dict[str, Scalar]) -> Array:
    model = observed.model
    return model.likelihood(observed.data)(model.completed(values))


def _on_boundary(small: Fit, large: Fit, closest: dict[str, Scalar]) -> bool:
    """Whether a parameter that only the larger model estimates is at an end of its range in the smaller one."""
    model = large.family
    names = [name for name in model.hints.boundary_parameters if name in model.free and name not in small.estimated]
    return any(
        abs(closest[name] - end) <= 1e-3 * abs(large.params[name] - end) + eps() ** 0.5
        for name in names
        for end in filter(np.isfinite, model.ranges[name])
    )


def same_data(first: LifeData, second: LifeData) -> bool:
    """Whether they hold the same units, in whatever order and with whatever padding."""
    if not (isinstance(first, LifeData) and isinstance(second, LifeData)):
        return same_tree(first, second)
    return all(map(np.array_equal, _tallies(first), _tallies(second)))


def _tallies(data: LifeData) -> list[Values]:
    """Each block's distinct times and their counts."""
    found = []
    for time, count in on_host(data.blocks):
        times, places = np.unique(time[count > 0], return_inverse=True)
        found += [times, np.bincount(places, count[count > 0])]
    return found


@program
def _distance(small: Observed, fitted: Array, large: Observed, start: Array) -> tuple[Array, ByName]:
    """The least root-mean-square gap in log H over the data that the larger model can reach, and where it does."""
    goal, blocks = log_levels(small, fitted), named_blocks(large.data)

    def closeness(x: Array) -> Array:
        levels = log_levels(large, x)
        gaps = {kind: jnp.where(jnp.isfinite(goal[kind]), levels[kind] - goal[kind], 0.0) for kind in goal}
        return -sum(jnp.sum(blocks[kind].count * gap**2) for kind, gap in gaps.items()) / large.data.units

    best = maximise(closeness, start, unit=large.space.unit(start))
    return jnp.sqrt(jnp.abs(best.value)), dict(large.params(best.x))
