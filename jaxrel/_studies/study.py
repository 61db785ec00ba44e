"""The description of a simulation study."""

import contextlib
import copy
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxrel._compile import hardware
from jaxrel._core.checks import check_key, whole
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import as_scalar, internal, is_concrete, show
from jaxrel._core.status import Status
from jaxrel._data.life_data import LifeData
from jaxrel._model.model import Model
from jaxrel._studies.checkpoint import format1
from jaxrel._studies.checkpoint.finished import mark_finished
from jaxrel._studies.checkpoint.folder import Checkpoint
from jaxrel._studies.checkpoint.identity import identify
from jaxrel._studies.chunks import replay
from jaxrel._studies.cluster import cluster_chunks
from jaxrel._studies.design import Arguments, Design, design, working_precision
from jaxrel._studies.estimators import AnyEstimator
from jaxrel._studies.hosts import Team, is_distributed
from jaxrel._studies.result import StudyResult
from jaxrel._studies.runner import Compute, Runner, Sizing, Totals, chunk_job, local_chunks
from jaxrel._studies.snapshot import Snapshot
from jaxrel.plans import Plan
from jaxrel.targets._base import TargetLike


class Replay(NamedTuple):
    """One replicate: its data, and each (estimator, loss, target)'s estimate and status."""

    data: LifeData
    estimates: dict[tuple[str, str, str], tuple[float, Status]]


@takes_model
class Study:
    """A simulation of every plan at every truth, in which all estimators see the same data.

    It is fixed when it is made: later changes to its arguments, or to variables that its functions
    read, do not reach it.

    Parameters
    ----------
    family : the model to simulate.
    truth : the free parameters' true values, or a list of such dicts. An entry may be a prior's, and each replicate
        then draws its truth, so that the risk is the Bayes risk.
    plans : a list, or a dict from your own labels to plans.
    estimators : a dict from labels to `MaximumLikelihood`, `MaximumSpacing`, `LeastSquares`, `Estimator`, `Bayes`,
        `Test` or their like.
    replicates : simulated tests in each cell.
    level : give one, such as 0.95, to measure the coverage and width of intervals too.
    targets : what each estimator estimates. For a study of tests alone, give an empty list.

    Examples
    --------
    >>> from jaxrel import MaximumLikelihood, families, plans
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
        family: Model,
        truth: Mapping[str, object] | Sequence[Mapping[str, object]],
        plans: Sequence[Plan] | Mapping[str, Plan],
        estimators: Mapping[str, AnyEstimator],
        targets: Sequence[TargetLike],
        replicates: int,
        level: float | None = None,
    ) -> None:
        self.replicates = _count(replicates, "replicates")
        arguments = Arguments(family, truth, plans, estimators, targets, level)
        self._design, self._snapshot = design(arguments), Snapshot(arguments)

    def __getstate__(self) -> tuple[Snapshot, int]:
        self._snapshot.check_portable()
        return self._snapshot, self.replicates

    def __setstate__(self, state: tuple[Snapshot, int]) -> None:
        self._snapshot, self.replicates = state
        self._design = design(self._snapshot.load())

    def __copy__(self) -> Self:
        vars(twin := object.__new__(type(self))).update(vars(self))
        return twin

    @property
    @internal
    def design(self) -> Design:
        """Functions are traced in one precision, so a change of it means building from the snapshot."""
        if self._design.precision != working_precision():
            self._design = design(self._snapshot.load())
        return self._design

    @property
    @internal
    def arguments(self) -> Arguments:
        """As they were when the study was made."""
        return self._snapshot.load()

    @internal
    def with_common_numbers(self) -> Self:
        """The study with the same random numbers in every cell, for a run on this machine."""
        twin, cells = copy.copy(self), [cell._replace(stream=np.zeros(2, np.uint32)) for cell in self.design.cells]
        twin._design = self.design._replace(cells=cells)  # noqa: SLF001
        return twin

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
        devices: Sequence[jax.Device] | None = None,
        client: object = None,
    ) -> StudyResult:
        """Run the study. Beyond rounding, the result does not depend on how the work is divided.

        Parameters
        ----------
        key : a random key.
        checkpoint : a folder in which to save each chunk, and from which to resume.
        precision : double a cell's replicates, up to ``max_replicates``, until the standard error
            of each of its MSEs is at most this fraction of the MSE.
        keep : keep every estimate, for `StudyResult.estimates`. Otherwise memory does not grow with the study.
        progress : show a progress bar. By default only on a terminal or in a notebook.
        chunk : replicates that are computed, and saved, together. A call that runs out of memory is done in halves.
        devices : JAX devices to shard each chunk over. By default all local ones, and under ``jax.distributed`` the
            processes then share the chunks.
        client : a ``dask.distributed.Client`` whose workers run the chunks.
        """
        key = check_key(key, "a study")
        if not is_concrete(self.design.cells, key):
            raise ValueError(
                "Study.run cannot be differentiated, jitted or mapped. sensitivity.measures(study, key) gives its bias,"
                " MSE, risk, coverage and width as arrays that can"
            )
        if precision is not None and not 0 < as_scalar(precision, "precision") < 1:
            raise ValueError(f"precision is a relative error between 0 and 1, such as 0.01, got {show(precision)}")
        if devices is not None and (client is not None or not devices):
            raise ValueError("give one or more devices, or a client, whose workers use their own")
        limit = max(_count(max_replicates, "max_replicates"), self.replicates)
        local = tuple(devices or jax.local_devices())
        chosen = None if chunk is None else min(whole(chunk, "chunk"), limit if precision else self.replicates)
        sizing = Sizing(self.replicates, len(self.design.cells), self.design.is_slow, self.design.rows, chosen)
        planned, shared = self.design, client is None and devices is None and is_distributed()
        if client is not None or checkpoint is not None or shared:
            identity = identify(planned, key)
        team = Team.join(identity, (self.replicates, precision, limit, keep)) if shared else None

        def lead(compute: Compute, size: int) -> Totals:
            def compare_format_1(record: dict[str, object]) -> str | None:
                return format1.difference(record, planned, self._snapshot.load(), identity)

            store = None if checkpoint is None else Checkpoint(checkpoint, identity, compare_format_1)
            runner = Runner(len(planned.cells), compute, size, keep, store)
            totals = runner.run(self.replicates, precision, limit, progress)
            # A run that only reads a folder leaves it as it is.
            if store and store.has_saved:
                mark_finished(store.folder, planned.labels, totals.sums)
            return totals

        with team.telling_of_errors() if team else contextlib.nullcontext():
            if client is not None:
                totals = lead(*cluster_chunks(client, self._snapshot, identity, key, sizing, keep))
            else:
                call, size = sizing.on(local, len(team.members) if team else 1)
                job = chunk_job(planned.cells, key, limit if precision else self.replicates, call, keep, local)
                compute = local_chunks(job, hardware.of(local[0]))
                if team is None:
                    totals = lead(compute, size)
                elif team.leads:
                    team.finish(totals := lead(team.sharing(compute), size))
                else:
                    totals = team.follow(compute, len(planned.cells))
        result = StudyResult(planned.labels, *totals)
        result.warn()
        return result

    def replay(self, key: Array, index: int, cell: int = 0) -> Replay:
        """Repeat the replicate number ``index`` of the run with this ``key``.

        ``cell`` counts through the plans, then the truths, as the results' column does.
        """
        if whole(cell, "cell", 0) >= len(self.design.cells):
            raise ValueError(f"cell must be below {len(self.design.cells)}, got {cell}")
        chosen, key = self.design.cells[cell], check_key(key, "a replay")
        data, outcomes = replay(chosen, key, _count(whole(index, "index", 0) + 1, "index") - 1)
        values, codes = outcomes.values[0], outcomes.codes[0]
        estimates = {
            (*rule, target): (float(values[i, j]), Status(codes[i, j]))
            for i, rule in enumerate(self.design.labels.rules)
            for j, target in enumerate(self.design.labels.targets)
        }
        return Replay(data, estimates)

    def __repr__(self) -> str:
        labels = self.design.labels
        parts, estimates = (
            [f"{len(labels.cells)} cells of {self.replicates:,} replicates"],
            len(labels.rules) - len(labels.tests),
        )
        parts += [f"{estimates} estimates of {len(labels.targets)} targets"] if estimates else []
        parts += [f"{len(labels.tests)} tests"] if labels.tests else []
        return f"Study({', '.join(parts)})"


def _count(value: int, name: str) -> int:
    if whole(value, name) >= 2**31:
        raise ValueError(f"{name} must be below 2^31, got {value}")
    return int(value)
