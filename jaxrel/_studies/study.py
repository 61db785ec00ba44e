"""The description of a simulation study."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._inference.estimate import check_level
from jaxrel._model.data import LifeData
from jaxrel._model.family import Family, check_family
from jaxrel._model.status import Status
from jaxrel._model.targets import TargetLike, scalars
from jaxrel._numerics.checks import check_key, whole
from jaxrel._numerics.record import as_scalar, show
from jaxrel._studies import identity
from jaxrel._studies.checkpoint import Checkpoint
from jaxrel._studies.estimators import Bayes, MaximumLikelihood, as_list, prepare_estimator
from jaxrel._studies.program import Cell, program, with_retries
from jaxrel._studies.result import Labels, StudyResult
from jaxrel._studies.runner import Runner, local_chunks
from jaxrel.losses import SquaredError
from jaxrel.plans import Plan
from jaxrel.plans._conventional import Conventional


class Replay(NamedTuple):
    """One replicate: its data, and each (estimator, loss, target)'s estimate and status."""

    data: LifeData
    estimates: dict[tuple[str, str, str], tuple[float, Status]]


class Study:
    """A simulation of every plan at every truth, in which all estimators see the same data.

    Parameters
    ----------
    truth : the free parameters' true values, or a list of such dicts.
    plans : a list, or a dict from your own labels to plans.
    estimators : a dict from labels to `MaximumLikelihood` or `Bayes`.
    replicates : simulated tests in each cell.
    level : give one, such as 0.95, to measure the coverage and width of intervals too.

    Examples
    --------
    >>> from jaxrel import families, plans
    >>> study = Study(
    ...     family=families.exponential,
    ...     truth={"rate": 2.0},
    ...     plans=[plans.TypeII(n=20, r=11)],
    ...     estimators={"MLE": MaximumLikelihood()},
    ...     targets=["rate"],
    ...     replicates=20_000,
    ... )
    >>> print(f"{study.run(jax.random.key(0)).to_frame().bias[0]:.1f}")
    0.2
    """

    def __init__(
        self,
        family: Family,
        truth: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        plans: Sequence[Plan] | Mapping[str, Plan],
        estimators: Mapping[str, MaximumLikelihood | Bayes],
        targets: Sequence[TargetLike],
        replicates: int,
        level: float | None = None,
    ) -> None:
        check_family(family)
        self._arguments = family, truth, plans, estimators, targets, replicates, level
        self.replicates = _count(replicates, "replicates")
        truths = [_truth(family, values) for values in as_list(truth, "truth")]
        given = as_list(list(plans.values()) if isinstance(plans, Mapping) else plans, "plans")
        if strays := [plan for plan in given if not isinstance(plan, Plan)]:
            raise ValueError(f"a plan is one of jaxrel.plans, such as plans.TypeII(n=20, r=10), not {strays[0]!r}")
        if not isinstance(estimators, Mapping) or not estimators:
            raise ValueError('estimators must be a dict such as {"MLE": MaximumLikelihood()}')
        targets = as_list(targets, "targets")
        example = jax.eval_shape(lambda: given[0].sample(jax.random.key(0), family, truths[0]))
        prepared = {str(name): prepare_estimator(item, family, targets, example) for name, item in estimators.items()}
        losses = {repr(loss): loss for item in prepared.values() for loss in (SquaredError(), *item.losses)}
        scalar_targets = scalars(targets, family._reading(truths[0]))

        names = list(map(str, plans) if isinstance(plans, Mapping) else map(repr, given))
        settings = [", ".join(f"{name}={show(value)}" for name, value in values.items()) for values in truths]
        self._labels = Labels(
            cells=[(setting, name, plan.n) for setting in settings for name, plan in zip(names, given, strict=True)],  # type: ignore[attr-defined]
            rules=[
                (name, repr(loss) if item.prior else "none") for name, item in prepared.items() for loss in item.losses
            ],
            scored=[list(losses).index(repr(loss)) for item in prepared.values() for loss in item.losses],
            targets=list(map(repr, scalar_targets)),
            losses=list(losses),
            level=level,
        )
        self._labels.check()
        shared = (
            scalar_targets,
            list(prepared.values()),
            list(losses.values()),
            None if level is None else check_level(level),
        )
        substreams = np.array([identity.words(name)[0] for name in prepared])
        self._cells = [
            Cell(family._reading(values), values, plan, *shared, identity.words(values, plan), substreams)
            for values in truths
            for plan in _widened(given)
        ]

    def run(
        self,
        key: Array,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        precision: float | None = None,
        max_replicates: int = 10_000_000,
        keep: bool = False,
        progress: bool | None = None,
        chunk: int | None = None,
        devices: Sequence[Any] | None = None,
        client: Any = None,
    ) -> StudyResult:
        """Run the study. Beyond rounding, the result does not depend on how the work is divided.

        Parameters
        ----------
        checkpoint : a folder in which to save each chunk, and from which to resume.
        precision : double a cell's replicates, up to ``max_replicates``, until the standard error
            of each of its MSEs is at most this fraction of the MSE.
        keep : keep every estimate, for `StudyResult.estimates`. Otherwise memory does not grow with the study.
        progress : show a progress bar. By default only in a terminal.
        chunk : replicates in each compiled call.
        devices : JAX devices to shard each chunk over. By default all local ones.
        client : a ``dask.distributed.Client`` whose workers run the chunks.
        """
        key = check_key(key, "a study")
        if precision is not None and not 0 < as_scalar(precision, "precision") < 1:
            raise ValueError(f"precision is a relative error between 0 and 1, such as 0.01, got {show(precision)}")
        if devices is not None and (client is not None or not devices):
            raise ValueError("give one or more devices, or a client, whose workers use their own")
        limit = max(_count(max_replicates, "max_replicates"), self.replicates)
        size = self._chunk() if chunk is None else min(whole(chunk, "chunk"), limit if precision else self.replicates)
        if client is None:
            compute = local_chunks(self._cells, key, size, keep, tuple(devices or jax.local_devices()))
        else:
            from jaxrel._studies.cluster import cluster_chunks

            compute = cluster_chunks(client, type(self), self._arguments, key, size, keep)
        store = None if checkpoint is None else self._open(checkpoint, key)
        runner = Runner(len(self._cells), compute, size, keep, store)
        runner.run(self.replicates, precision, limit, progress)
        result = StudyResult(self._labels, runner.sums, runner.kept() if keep else None)
        result._warn()
        return result

    def replay(self, key: Array, index: int, cell: int = 0) -> Replay:
        """Repeat one replicate. ``cell`` counts through the plans, then the truths, as the results' column does."""
        if whole(cell, "cell", 0) >= len(self._cells):
            raise ValueError(f"cell must be below {len(self._cells)}, got {cell}")
        chosen, key = self._cells[cell], check_key(key, "a replay")
        indices = np.array([_count(whole(index, "index", 0) + 1, "index") - 1], dtype=np.uint32)
        outcomes = with_retries(chosen, key, indices, program((None,))(chosen, key, indices))
        data, values, codes = chosen.data(key, indices[0]), outcomes.values[0], outcomes.codes[0]
        estimates = {
            (*rule, target): (float(values[i, j]), Status(codes[i, j]))
            for i, rule in enumerate(self._labels.rules)
            for j, target in enumerate(self._labels.targets)
        }
        return Replay(data, estimates)

    def _chunk(self) -> int:
        """Large enough to hide the cost of a call, and small enough to keep several cores and a progress bar busy."""
        slow = any(item.method and item.method.random for item in self._cells[0].estimators)
        parts = max(
            -(-self.replicates // (100 if slow else 5000)), min(self.replicates // 50, 8 // len(self._cells)), 1
        )
        return -(-self.replicates // parts)

    def _open(self, folder: str | os.PathLike[str], key: Array) -> Checkpoint:
        first = self._cells[0]
        labels = dict.fromkeys(name for name, _ in self._labels.rules)
        description = {
            "family": identity.describe(first.family),
            "truths and plans": [[identity.describe(cell.truth), identity.describe(cell.plan)] for cell in self._cells],
            "estimators": [
                [name, identity.describe_estimator(e)] for name, e in zip(labels, first.estimators, strict=True)
            ],
            "targets": self._labels.targets,
            "level": identity.describe(first.level),
            "key": [str(jax.random.key_impl(key)), np.asarray(jax.random.key_data(key)).tolist()],
            "precision": np.dtype(jax.numpy.result_type(float)).name,
        }
        tolerance = 1e-9 if description["precision"] == "float64" else 1e-4
        return Checkpoint(folder, description, np.asarray(identity.probes(first)), tolerance)

    def __repr__(self) -> str:
        rules, targets = len(self._labels.rules), len(self._labels.targets)
        return (
            f"Study({len(self._cells)} cells of {self.replicates:,} replicates, {rules} estimates of {targets} targets)"
        )


def _count(value: Any, name: str) -> int:
    if whole(value, name) >= 2**31:
        raise ValueError(f"{name} must be below 2^31, got {value}")
    return int(value)


def _truth(family: Family, values: Any) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise ValueError(f"truth must be a dict of parameter values, or a list of them, not {values!r}")
    family._read(values)
    return {name: as_scalar(values[name], name) for name in family._reading(values).free}


def _widened(plans: list[Plan]) -> list[Plan]:
    """Give plans of one kind the same number of rows, so that they share a program. Their draws do not change."""
    rows: dict[type, int] = {}
    for plan in plans:
        rows[type(plan)] = max(rows.get(type(plan), 0), plan._slots)
    return [plan._widened(rows[type(plan)]) if isinstance(plan, Conventional) else plan for plan in plans]
