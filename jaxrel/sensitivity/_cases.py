"""The influence of each row of the data."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program
from jaxrel._core.arrays import Values
from jaxrel._core.record import is_concrete, quoted
from jaxrel._core.status import Status, quietly, usable
from jaxrel._inference.bayes import left_out
from jaxrel._inference.bayes.posterior import Posterior
from jaxrel._inference.classical.fit import Fit, fitted
from jaxrel._inference.classical.wald import spread
from jaxrel._inference.display import frame
from jaxrel._inference.estimate import outcome_status
from jaxrel._inference.reporting import report, with_status
from jaxrel._model.pointwise import has_rows, row_counts, without_one_unit
from jaxrel._numerics.newton import maximise
from jaxrel.targets._base import Target
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import named_scalars, prepare

if TYPE_CHECKING:
    import pandas as pd


def cases(result: Fit | Posterior, targets: object = None) -> "pd.DataFrame":
    """For each ``row`` of the data and each target, the estimate ``without`` one of its units, and that ``change``.

    ``slope`` is the derivative of the estimate in the row's count. Rows are numbered from 0, in the order of
    `jaxrel.log_likelihood`'s terms. Where those belong to lots, to systems or to a likelihood of your own, a whole term
    is left out. `jaxrel.plots.sensitivity` draws the result.

    Parameters
    ----------
    result : a fit by maximum likelihood, or a posterior, whose means are the estimates.
    targets : a list, or a dict from labels. By default the parameters.

    Examples
    --------
    >>> import jaxrel as rel
    >>> cases(rel.mle(rel.families.exponential, rel.LifeData.from_times([1.0, 2.0, 9.0]))).without.round(3).tolist()
    [0.182, 0.2, 0.667]
    """
    if not isinstance(result, Fit | Posterior) or not is_concrete(result) or np.ndim(result.status):
        raise ValueError(f"cases needs one fit or one posterior, outside jit and vmap, not {quoted(result)}")
    if not usable(result.status):
        raise ValueError(f"cases needs an estimate. {result.status.message}")
    usual = result.estimated if isinstance(result, Fit) else result.family.free
    named = named_scalars(usual if targets is None else targets, lambda target: prepare(target, result.family))
    wanted = list(named.values())
    if any(target.reads_effect for target in wanted):
        raise ValueError("a tested lot's target has no value once that lot is left out")
    estimates = np.array([float(result.estimate(target)) for target in wanted])
    if isinstance(result, Fit):
        without, slopes, codes = _of_fit(result, wanted)
    else:
        found = left_out.each_unit(result, wanted)
        without, slopes, codes = found.means, found.slopes, found.codes
    report(codes, "the data without one unit")
    without, slopes = (np.where(np.isnan(estimates), np.nan, table) for table in (without, slopes))
    return frame(
        [
            {"row": row, "target": name, "estimate": estimates[place], "without": without[row, place]}
            | {"change": without[row, place] - estimates[place], "slope": slopes[row, place]}
            | {"status": Status(int(code)).name}
            for place, name in enumerate(named)
            for row, code in enumerate(codes)
        ]
    )


def _of_fit(fit: Fit, targets: list[Target]) -> tuple[Values, Values, Values]:
    """The estimates without each unit and their slopes, with the axes (rows, targets), and each row's status."""
    if fit.criterion:
        raise ValueError(f"cases needs a fit by maximum likelihood, not by {fit.method}")
    observed, model, top = fit.observed, fit.family, fit.optimum.x

    def terms(x: Array) -> Array:
        params = observed.params(x)
        return left_out.terms_of(model, fit.data, {name: params[name] for name in model.free})

    def values(x: Array) -> Array:
        return jnp.stack([Quantity(target, model).value(observed.params(x)) for target in targets])

    with quietly():
        scores, gradients = map(np.asarray, program(jax.jacfwd(lambda x: (terms(x), values(x))))(top))
    local = spread(observed, top)
    report(local.code, "the slopes")
    slopes = scores @ np.asarray(local.covariance) @ gradients.T
    if has_rows(model):
        counts = row_counts(fit.data)
        found = [with_status(_refitted)(fit, row, targets) for row in range(len(counts))]
        without, codes = map(np.array, zip(*found, strict=True))
        return without, slopes / np.where(counts > 0, counts, np.nan)[:, None], codes

    def without_term(row: Array) -> tuple[Array, Array]:
        kept = jnp.arange(len(scores)) != row
        best = maximise(lambda x: jnp.sum(jnp.where(kept, terms(x), 0.0)), top, unit=observed.space.unit(top))
        code = outcome_status(best.outcome, Status.NO_FINITE_MLE, Status.SINGULAR_HESSIAN)
        return jnp.where(code == 0, values(best.x), jnp.nan), code

    with quietly():
        refitted = program(lambda rows: map_in_blocks(without_term, (rows,), 32))(np.arange(len(scores)))
    return np.asarray(refitted[0]), slopes, np.asarray(refitted[1])


def _refitted(fit: Fit, row: int, targets: list[Target]) -> list[float]:
    with quietly():
        again = fitted(fit.family, without_one_unit(fit.data, row), None)
        return [float(again.estimate(target)) for target in targets]
