"""A study's measures as differentiable functions of its priors."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program_with
from jaxrel._core.arrays import in_batches
from jaxrel._core.checks import check_key
from jaxrel._core.record import is_concrete
from jaxrel._core.status import usable, warn
from jaxrel._inference.display import frame
from jaxrel._numerics.forward import in_forward_mode
from jaxrel._studies.program import Cell, Estimation, Scored, Simulation
from jaxrel._studies.study import Study
from jaxrel.sensitivity._hyper import Hyper
from jaxrel.sensitivity._varied import Varied

if TYPE_CHECKING:
    import pandas as pd

_BATCHES = 40
"""The spread of a slope over this many batches of replicates gives its error."""

_RETRIED = 32
"""Replicates that missed a tolerance are done again this many at a time."""


def measures(study: Study, key: Array) -> dict[str, Array]:
    """Columns of ``study.run(key).to_frame()``, as arrays that JAX can differentiate.

    They are ``bias``, ``mse``, ``risk`` and ``failed``, and with a level also ``coverage``, ``width`` and
    ``interval_failed``. Each is over the replicates that gave a result. Build the study inside the function that you
    differentiate. The key fixes the simulated tests, so the measures are smooth in the hyperparameters. Coverage is a
    count, so its derivatives are those of a kernel estimate. `study_table` gives each slope's Monte Carlo error.

    Under ``jit`` a replicate that misses its tolerance counts as failed: give the method more nodes.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> def bias(rate):
    ...     bayes = {"Bayes": rel.Bayes({"rate": dist.Gamma(3.0, rate)})}
    ...     study = Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.Complete(10)], bayes, ["rate"], 500)
    ...     return measures(study, jax.random.key(0))["bias"][0]
    >>> print(f"{jax.grad(bias)(3.0):.2f}")
    -0.09
    """
    return {name: column[0] for name, column in _in_batches(study, check_key(key, "a study"), 1).items()}


def study_table(
    study: Study, key: Array, *, estimator: str | None = None, prior: object = None, hyper: Hyper | None = None
) -> "pd.DataFrame":
    """The slope of each of a Bayes estimator's `measures` in each hyperparameter, with its Monte Carlo error.

    Parameters
    ----------
    study, key : a `jaxrel.Study`, and the key of its simulated tests.
    estimator : the label of the `jaxrel.Bayes` estimator, if the study has several.
    prior, hyper : a function from a dict of hyperparameters to the estimator's prior, and their values. By default
        they are read from the prior that it has.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> bayes = {"Bayes": rel.Bayes({"rate": dist.Gamma(3.0, 3.0)})}
    >>> study = Study(rel.families.exponential, {"rate": 1.0}, [rel.plans.Complete(10)], bayes, ["rate"], 500)
    >>> study_table(study, jax.random.key(0)).query("measure == 'bias'").derivative.round(2).tolist()
    [0.08, -0.09]
    """
    varied, key = Varied.of(study, estimator, prior, hyper), check_key(key, "a study")
    batches = min(_BATCHES, study.replicates)

    def evaluate(values: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        found = _in_batches(varied.at(values), key, batches)
        return found, found

    slopes, values = jax.jacfwd(evaluate, has_aux=True)(varied.priors.values)
    rows = []
    for place, labels in enumerate(varied.at({}).design.labels.rows()):
        for measure in (name for name in ("bias", "mse", "risk", "coverage", "width") if name in values):
            for name in varied.priors.values:
                whole, *parts = np.asarray(slopes[measure][name])[:, place]
                found = {"measure": measure, "value": float(values[measure][0, place]), "hyperparameter": name}
                error = np.std(parts, ddof=1) / math.sqrt(batches) if parts else math.nan
                rows.append(labels | found | {"derivative": whole, "derivative_mcse": error})
    return frame(rows)


def _in_batches(study: Study, key: Array, batches: int) -> dict[str, Array]:
    """Each measure has a row for all the replicates, and then one for each batch if there are several."""
    leaves, form = jax.tree.flatten((study.design.cells, key))
    traced = [place for place, leaf in enumerate(leaves) if not is_concrete(leaf)]
    members = np.arange(study.replicates) % batches == np.arange(batches)[:, None]
    members = 1.0 * np.vstack([members.any(axis=0), members] if batches > 1 else [members])

    def evaluate(*values: Array) -> dict[str, Array]:
        given = dict(zip(traced, values, strict=True))
        cells, own_key = jax.tree.unflatten(form, [given.get(place, leaf) for place, leaf in enumerate(leaves)])
        found = [_of_cell(cell, own_key, study.design.labels.scored, members) for cell in cells]
        return jax.tree.map(lambda *columns: jnp.hstack(columns), *found)

    found = in_forward_mode(evaluate)(*(leaves[place] for place in traced))
    failed = lax.stop_gradient(found.get("interval_failed", 0.0) + found["failed"])
    if is_concrete(failed) and np.any(failed):
        warn("some replicates gave no result, and are left out: see `failed`, and Study.run for the causes")
    return found


def _of_cell(cell: Cell, key: Array, scored: list[int], members: np.ndarray) -> dict[str, Array]:
    simulation, indices = cell.simulation(key), np.arange(members.shape[1], dtype=np.uint32)
    found = [_settled(simulation, task, indices) for task in cell.estimations()]
    return _averages(Scored.joined([results for results, _ in found]), found[0][1], members, tuple(scored))


def _settled(simulation: Simulation, task: Estimation, indices: np.ndarray) -> tuple[Scored, Array]:
    """Outside ``jit``, the rough replicates are done again at ever finer settings."""
    (results, truth), finer = _replicates(simulation, task, indices), task.refined()
    while finer and is_concrete(results.rough) and np.any(results.rough):
        for rough in in_batches(indices[np.asarray(results.rough)], _RETRIED):
            again = _replicates(simulation, finer, rough)[0]
            results = jax.tree.map(lambda old, new, rough=rough: old.at[rough].set(new), results, again)
        finer = finer.refined()
    return results, truth


@program_with(small=0)
def _replicates(simulation: Simulation, task: Estimation, indices: np.ndarray) -> tuple[Scored, Array]:
    def one(index: Array) -> tuple[Scored, Array]:
        test = simulation(index)
        return task(test), test.truth

    return map_in_blocks(one, (indices,), task.width)


@program_with(static=(3,))
def _averages(results: Scored, truth: Array, members: np.ndarray, scored: tuple[int, ...]) -> dict[str, Array]:
    """The results have the axes (replicates, rules, targets)."""

    def total(terms: Array, counted: Array) -> Array:
        return jnp.matmul(members, jnp.where(counted, terms, 0.0).reshape(len(terms), -1), precision="highest")

    def mean(terms: Array, counted: Array) -> Array:
        # A row in which every replicate failed is NaN. Its derivative is 0, or it would spoil those of the others.
        count = total(jnp.ones_like(terms), counted)
        return jnp.where(count > 0, total(terms, counted) / jnp.maximum(count, 1.0), jnp.nan)

    ok, truth = usable(results.codes), truth[:, None]
    errors, own_losses = results.values - truth, results.losses[:, np.array(scored), np.arange(len(scored))]
    found = {"bias": mean(errors, ok), "mse": mean(errors**2, ok), "risk": mean(own_losses, ok)}
    found["failed"] = total(jnp.ones_like(errors), ~ok)
    if results.intervals is None:
        return found
    low, high = results.intervals[..., 0], results.intervals[..., 1]
    has_limits = ~jnp.isnan(low) & ~jnp.isnan(high)
    smooth = _smooth_step(truth - low) - _smooth_step(truth - high)
    covered = ((low <= truth) & (truth <= high)) + (smooth - lax.stop_gradient(smooth))
    found["interval_failed"] = total(jnp.ones_like(errors), ~has_limits)
    return found | {"coverage": mean(covered, has_limits), "width": mean(high - low, has_limits)}


def _smooth_step(gaps: Array) -> Array:
    """The integral of a fourth-order Gaussian kernel, whose bias is far below its noise at Silverman's bandwidth."""
    is_finite = jnp.isfinite(gaps)
    quartiles = jnp.nanquantile(lax.stop_gradient(jnp.where(is_finite, gaps, jnp.nan)), jnp.array([0.25, 0.75]), axis=0)
    width = 0.8 * (quartiles[1] - quartiles[0]) * len(gaps) ** -0.2
    u = jnp.where(is_finite & (width > 0), gaps / width, 0.0)
    return ndtr(u) + u * jnp.exp(-(u**2) / 2) / math.sqrt(8 * math.pi)
