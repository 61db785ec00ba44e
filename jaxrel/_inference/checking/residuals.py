"""Cox-Snell residuals."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program
from jaxrel._core.arrays import ByName, on_host
from jaxrel._data.life_data import LifeData, named_blocks
from jaxrel._data.rows import Rows
from jaxrel._inference.classical.fit import Fit
from jaxrel._model.conditional import lives_by_kind
from jaxrel._model.life_model import check_life_model
from jaxrel._seam.surface import Observed


def residuals(fit: Fit) -> LifeData:
    """Cox-Snell residuals of a ``fit``: its data with each time replaced by the fitted -log R there.

    If the model is right, they are a censored sample from the exponential distribution with rate 1, at every level.

    >>> import jaxrel as rel
    >>> fit = rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 3.0]))
    >>> residuals(fit).exact.time[:2].round(6).tolist()
    [0.5, 1.5]
    """
    check_fit(fit, "residuals")
    if fit.family.is_discrete:
        raise ValueError("residuals need a continuous life, and this one is discrete")
    return on_host(_residuals(fit.observed, fit.optimum.x))


def check_fit(fit: Fit, user: str, of_lives: bool = True) -> None:
    if not isinstance(fit, Fit) or np.ndim(fit.optimum.code):
        raise ValueError(f"{user} needs one result of jaxrel.mle")
    if of_lives:
        check_life_model(fit.family, user)
    if not fit.ok:
        raise ValueError(f"{user} needs a fit that succeeded. {fit.status.message}")


def log_levels(observed: Observed, x: Array) -> ByName:
    """log H at the times of each block that has any."""
    lives, params = lives_by_kind(observed.model, observed.data), observed.params(x)
    return {
        kind: lives["lower" if kind == "upper" else kind].curve("log_cumulative_hazard", rows.time, params)
        for kind, rows in named_blocks(observed.data).items()
        if rows.size
    }


def on_hazard_scale(observed: Observed, x: Array) -> LifeData:
    data, limits = observed.data, jnp.finfo(jnp.result_type(float))
    hazards = {
        kind: jnp.clip(jnp.exp(level), limits.tiny, limits.max) for kind, level in log_levels(observed, x).items()
    }
    return data._replace(**{kind: Rows(time, getattr(data, kind).count) for kind, time in hazards.items()})


_residuals = program(on_hazard_scale)
