"""A study's measures over a grid of priors."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile import progress
from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program, program_with
from jaxrel._core.arrays import Values
from jaxrel._core.checks import check_key
from jaxrel._core.record import as_floats
from jaxrel._core.status import quietly, warn
from jaxrel._data.columns import Numbers
from jaxrel._inference.display import frame
from jaxrel._numerics.interpolation import Place, over_grid
from jaxrel._studies.estimators import MaximumLikelihood
from jaxrel._studies.program import Simulation
from jaxrel._studies.study import Study
from jaxrel._studies.tally import mean_and_error
from jaxrel.losses import Loss
from jaxrel.sensitivity._hyper import Hyper
from jaxrel.sensitivity._varied import Varied

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCE = 0.1
"""The error of interpolation, as a share of the Monte Carlo error of a mean."""


def study_grid(
    study: Study,
    key: Array,
    box: Mapping[str, Numbers],
    *,
    estimator: str | None = None,
    prior: object = None,
    hyper: Hyper | None = None,
) -> "pd.DataFrame":
    """A Bayes estimator's measures under every prior in a grid, on the same simulated tests.

    If the study has a `jaxrel.MaximumLikelihood` estimator, ``mse_ratio`` is the MSE over the MLE's, in the replicates
    where both exist. `jaxrel.plots.sensitivity` draws the result, and marks where that ratio is 1.

    Each replicate's estimate and limits are smooth in the hyperparameters. So the study is run under some of the
    priors, which ``interpolated`` tells apart, and polynomials give the rest. Priors are added until the error of that
    is under a tenth of the Monte Carlo error. Where replicates fail under some priors and not others, each is run.

    Parameters
    ----------
    study, key, estimator, prior, hyper : as in `study_table`.
    box : a dict from hyperparameters to lists of their values.

    Examples
    --------
    >>> import jax
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> estimators = {"MLE": rel.MaximumLikelihood(), "Bayes": rel.Bayes({"rate": dist.Gamma(3.0, 3.0)})}
    >>> study = Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.Complete(10)], estimators, ["rate"], 500)
    >>> (study_grid(study, jax.random.key(0), {"rate.rate": [0.1, 3.0]}).mse_ratio < 1).tolist()
    [False, True]
    """
    varied, key = Varied.of(study, estimator, prior, hyper), check_key(key, "a study")
    names = varied.priors.check(box)
    axes = [np.unique(as_floats(box[name], name)) for name in names]
    if not all(axis.size and np.isfinite(axis).all() for axis in axes):
        raise ValueError("box must give each hyperparameter a list of finite numbers")
    rows, were_run = _Rows.of(varied, key), set[Place]()

    def values_at(place: Place) -> dict[str, float]:
        return {name: float(axis[index]) for name, axis, index in zip(names, axes, place, strict=True)}

    def run(place: Place) -> Values:
        were_run.add(place)
        return _results(varied.at(values_at(place)), key)

    def whole_grid() -> dict[Place, list[dict[str, object]]]:
        found = over_grid(axes, run, _TOLERANCE / math.sqrt(study.replicates))
        return {place: rows.measured(results) for place, results in found}

    measured = progress.shown(whole_grid)
    table = frame(
        [
            values_at(place) | row | {"interpolated": place not in were_run}
            for place in sorted(measured)
            for row in measured[place]
        ]
    )
    if table.filter(like="failed").to_numpy().any():
        warn("under some priors some replicates gave no result, and are left out: see `failed`")
    table.attrs["hyperparameters"] = names
    return table


def _results(study: Study, key: Array) -> Values:
    """A row for each replicate. For each row of the study's table, it has the estimate and then any two limits."""
    with quietly():
        cells = study.run(key, keep=True, progress=False).kept
    columns = [
        np.concatenate([kept["values"][..., None], *([kept["intervals"]] if "intervals" in kept else [])], axis=-1)
        for kept in cells
    ]
    return np.stack(columns, axis=1).reshape(study.replicates, -1).astype(float)


@program_with(small=0)
def _truths(simulation: Simulation, indices: Values) -> Array:
    return map_in_blocks(lambda index: simulation(index).truth, (indices,), simulation.width)


@program
def _incurred(loss: Loss, estimates: Values, truths: Values) -> Array:
    return loss(jnp.asarray(estimates), jnp.asarray(truths))


class _Row(NamedTuple):
    """What one row of a study's table needs, besides the estimates. The arrays have an entry for each replicate."""

    labels: dict[str, object]
    loss: Loss
    truths: Values
    mle: Values | None

    def measured(self, estimates: Values, *limits: Values) -> dict[str, object]:
        ok, errors = ~np.isnan(estimates), estimates - self.truths
        losses = np.asarray(_incurred(self.loss, estimates, self.truths))
        row = self.labels | _mean("bias", errors[ok]) | _mean("mse", errors[ok] ** 2) | _mean("risk", losses[ok])
        counts = {"failed": int(np.sum(~ok))}
        if limits:
            low, high = limits
            found = ~np.isnan(low) & ~np.isnan(high)
            row |= _mean("coverage", 1.0 * ((low <= self.truths) & (self.truths <= high))[found])
            row |= _mean("width", (high - low)[found])
            counts["interval_failed"] = int(np.sum(~found))
        if self.mle is not None:
            both = ok & ~np.isnan(self.mle)
            row["mse_ratio"] = float(np.sum(errors[both] ** 2) / np.sum((self.mle - self.truths)[both] ** 2))
        return row | counts


def _mean(name: str, terms: Values) -> dict[str, float]:
    value, error = mean_and_error(np.asarray(terms.size), terms.sum(), terms @ terms)
    return {name: float(value), f"{name}_mcse": float(error)}


class _Rows(NamedTuple):
    rows: list[_Row]

    @classmethod
    def of(cls, varied: Varied, key: Array) -> "_Rows":
        design, indices = varied.at({}).design, np.arange(varied.replicates, dtype=np.uint32)
        rivals = [item for item in varied.arguments.estimators.values() if isinstance(item, MaximumLikelihood)]
        shape = varied.replicates, len(design.cells), -1
        mle = _results(varied.of_one("MLE", rivals[0], None), key).reshape(shape) if rivals else None
        labels, rows = iter(design.labels.rows()), []
        for place, cell in enumerate(design.cells):
            truths = np.asarray(_truths(cell.simulation(key), indices))
            for loss in cell.estimators[0].losses:
                for target, truth in enumerate(truths.T):
                    rows.append(_Row(next(labels), loss, truth, None if mle is None else mle[:, place, target]))
        return cls(rows)

    def measured(self, results: Values) -> list[dict[str, object]]:
        by_row = np.ascontiguousarray(results.T).reshape(len(self.rows), -1, len(results))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return [row.measured(*columns) for row, columns in zip(self.rows, by_row, strict=True)]
