"""Each tested lot's effect."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.arrays import Pair
from jaxrel._core.status import usable
from jaxrel._data.lots import tested_lots
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit
from jaxrel._inference.classical.wald import spread
from jaxrel._inference.display import summary_frame
from jaxrel._inference.estimate import check_level, normal_quantile, sides
from jaxrel._inference.reporting import report
from jaxrel._model.draws import DRAWS, drawn_effects
from jaxrel._model.params import Params
from jaxrel._model.parts import Effects
from jaxrel._numerics.linalg import quadratic_form
from jaxrel._seam.surface import Observed

if TYPE_CHECKING:
    import pandas as pd


def lot_effects(result: Fit | Posterior, level: float = 0.95) -> "pd.DataFrame":
    """A row for each tested lot: its ``effect`` given its data, and that effect's ``standard_error`` and limits.

    A `models.RandomEffect` is on its parameter's link scale, and a `models.Frailty` is the factor on the hazard. From a
    fit, ``conditional_sd`` takes the estimates for the truth, and the error and the Wald limits add the doubt in them
    (Booth and Hobert, 1998). From a posterior they are the mean, standard deviation and quantiles of 4,000 draws.

    Parameters
    ----------
    result : a `Fit` or a `Posterior` of a model with lots.
    level : that of the limits.

    Examples
    --------
    >>> import jaxrel as rel
    >>> data = rel.LifeData.from_times([1.0, 2.0, 30.0, 50.0], covariates={"lot": ["a", "a", "b", "b"]})
    >>> lot_effects(rel.mle(rel.models.Frailty(rel.families.exponential), data)).effect.round(1).tolist()
    [1.9, 0.1]
    """
    if not isinstance(result, Fit | Posterior) or np.ndim(result.status) or not result.family.lots:
        raise ValueError("lot_effects needs one fit or posterior of a models.RandomEffect or a models.Frailty")
    if not usable(result.status):
        raise ValueError(f"there are no effects to give. {result.status.message}")
    model, level = result.family, check_level(level)
    if isinstance(result, Fit):
        local = spread(result.observed, result.optimum.x)
        report(local.code, "the effects' errors")
        header = ["effect", "conditional_sd", "standard_error", "low", "high"]
        table = np.asarray(_at_estimates(result.observed, result.optimum.x, local.covariance, level))
    else:
        sample = result.sample(jax.random.key(0), DRAWS)
        params = {name: sample[name] for name in model.free}
        z = drawn_effects(model, result.data, None, params)
        columns = Params({name: x[:, None] for name, x in params.items()} | model.fixed)
        draws = np.asarray(_as_reported(model.effects, model.effects.shift(z, columns)))
        header = ["effect", "standard_error", "low", "high"]
        table = np.vstack([draws.mean(0), draws.std(0), np.quantile(draws, (1 + sides() * level) / 2, axis=0)])
    lots = tested_lots(model.as_lives(result.data), model.lots)
    return summary_frame(list(lots), header, table.T[list(lots.values())], []).rename_axis(model.lots)


def _as_reported(effects: Effects, shift: Array) -> Array:
    return shift if effects.shifted else jnp.exp(shift)


@program
def _at_estimates(observed: Observed, x: Array, covariance: Array, level: Array) -> Array:
    model, effects = observed.model, observed.model.effects
    assert effects

    def moments(point: Array) -> Pair:
        """The means and variances of the effects, and of those on the scale that keeps the limits in range."""
        params = observed.params(point)
        z, weights = effects.likelihood(model.as_lives(observed.data, params)).nodes(params)
        shifts = effects.shift(z, params)
        both = jnp.stack([_as_reported(effects, shifts), shifts], axis=1)
        means = jnp.sum(weights[:, None] * both, axis=0)
        return means, jnp.stack([means, jnp.sum(weights[:, None] * (both - means) ** 2, axis=0)])

    slopes, (means, variances) = jax.jacfwd(moments, has_aux=True)(x)
    errors = jnp.sqrt(variances + quadratic_form(slopes, covariance))
    ends = means[1] + sides()[:, None] * normal_quantile(level) * errors[1]
    return jnp.vstack([means[0], jnp.sqrt(variances[0]), errors[0], _as_reported(effects, ends)])
