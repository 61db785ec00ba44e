"""Simulation-based calibration (Talts et al., 2018)."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxrel._compile import hardware
from jaxrel._compile.batching import map_alike
from jaxrel._core.arrays import Data
from jaxrel._core.checks import check_key
from jaxrel._core.keywords import takes_model
from jaxrel._core.status import worst
from jaxrel._inference.bayes import summaries
from jaxrel._inference.bayes.choices import need_quantiles
from jaxrel._inference.bayes.method import Method, Solution
from jaxrel._inference.bayes.posterior import solve
from jaxrel._inference.bayes.quadrature.method import Quadrature
from jaxrel._inference.display import Displayed, Table, frame, summary_frame
from jaxrel._inference.estimate import Checked
from jaxrel._inference.reporting import report
from jaxrel._inference.table.integrands import Wanted
from jaxrel._model.model import Model
from jaxrel._model.params import ParamValues
from jaxrel._seam.problem import Problem
from jaxrel._studies.estimators import Bayes
from jaxrel._studies.prepared import Bayesian, Found, Known
from jaxrel._studies.runner import Runner, Sizing, chunk_job, local_chunks
from jaxrel._studies.study import Study
from jaxrel.future._events import Event
from jaxrel.losses import Absolute
from jaxrel.plans._full import FullPlan
from jaxrel.plans._plan import Plan
from jaxrel.priors._drawn import is_drawn
from jaxrel.targets._base import Target, TargetLike
from jaxrel.targets._quantity import Quantity

if TYPE_CHECKING:
    import pandas as pd


class Calibration(Displayed):
    """The result of `calibration`.

    Attributes
    ----------
    ranks : a data frame with a column for each target: the posterior probability below the truth, in each replicate.
        It is NaN where the posterior failed.

    Examples
    --------
    >>> import pandas as pd
    >>> Calibration(pd.DataFrame({"rate": [0.1, 0.3, 0.5, 0.7, 0.9]})).ok
    True
    """

    def __init__(self, ranks: "pd.DataFrame") -> None:
        self.ranks = ranks

    def summary(self) -> "pd.DataFrame":
        """For each target, the ``p_value`` of uniform ranks, how often its intervals cover, and the failed replicates.

        The p-value is twice the lesser of two: Kolmogorov and Smirnov's test of the ranks, which sees a bias, and that
        of their distances from 1/2, which sees a posterior that is too narrow or too wide.
        """
        import scipy.stats

        rows = []
        for _, column in self.ranks.items():
            folded = np.abs(2 * (ranks := column.dropna().to_numpy()) - 1)
            tests = [scipy.stats.kstest(x, "uniform").pvalue if x.size else np.nan for x in (ranks, folded)]
            covered = [np.mean(folded <= level) if folded.size else np.nan for level in (0.5, 0.95)]
            rows.append([min(2 * min(tests), 1.0), *covered, len(column) - ranks.size])
        return summary_frame(list(self.ranks), ["p_value", "coverage_50", "coverage_95", "failed"], rows, [])

    @property
    def ok(self) -> bool:
        """Whether no target is rejected, at 1% for all of them together, and at most 2% of the replicates failed."""
        table = self.summary()
        return bool((table.p_value > 0.01 / len(table)).all() and (table.failed <= 0.02 * len(self.ranks)).all())

    def displayed(self) -> Table:
        table, verdict = self.summary(), "no sign of a fault" if self.ok else "NOT calibrated"
        rows = [[name, *row] for name, row in zip(table.index, table.to_numpy().tolist(), strict=True)]
        return Table(f"{len(self.ranks):,} replicates: {verdict}", ["", *table.columns], rows)


@takes_model
def calibration(
    family: Model,
    prior: Mapping[str, object],
    plan: Plan,
    key: Array,
    targets: Sequence[TargetLike] | None = None,
    replicates: int = 500,
    method: Method | None = None,
    *,
    truth: ParamValues | None = None,
) -> Calibration:
    """Check a model, its simulator and a posterior method together.

    Each replicate draws a truth from the prior, simulates a test, and finds the posterior probability below the truth.
    If all three are right, those probabilities are uniform.

    Parameters
    ----------
    family, prior, method : as in `jaxrel.posterior`. The prior must be proper.
    plan : the test to simulate.
    key : a random key.
    targets : by default the free parameters and any hyperparameters.
    replicates : how many tests to simulate.
    truth : another prior to draw the truths from, to see what a wrong prior does.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> from jaxrel import families, plans
    >>> calibration(families.exponential, {"rate": dist.Gamma(2.0, 1.0)}, plans.Complete(5), jax.random.key(0)).ok
    True
    """
    if not is_drawn(truth := prior if truth is None else truth):
        raise ValueError('calibration draws each truth from a prior, such as {"rate": dist.Gamma(2.0, 1.0)}')
    wanted = [name for name in prior if name in truth] if targets is None else targets
    study = Study(family, truth, [plan], {"Bayes": Bayes(prior, method=method)}, wanted, replicates)
    (cell,), key = study.design.cells, check_key(key, "calibration")
    estimator: Any = cell.estimators[0]
    need_quantiles(estimator.method, "the ranks that calibration needs")
    for event in (target for target in cell.targets if isinstance(target, Event)):
        raise ValueError(f"calibration takes targets, and {event!r} is an event")
    if method is None and isinstance(estimator.method, Quadrature):
        # A rank is needed to only two or three digits.
        estimator = estimator._replace(method=estimator.method._replace(tolerance=1e-3))
    cell = cell._replace(estimators=[_Ranking(**vars(estimator))], substreams=np.array([2**32 - 5], np.uint32))
    devices, count = tuple(jax.local_devices()), study.replicates
    call, size = Sizing(count, 1, study.design.is_slow, study.design.rows, None).on(devices)
    compute = local_chunks(chunk_job([cell], key, count, call, True, devices), hardware.of(devices[0]))
    kept = Runner(1, compute, size, True, None).run(count, None, count, None).kept
    assert kept
    ranks, codes = kept[0]["values"][:, 0], kept[0]["codes"][:, 0]
    report(worst(*codes.T), "calibration")
    return Calibration(frame(dict(zip(study.design.labels.targets, ranks.astype(float).T, strict=True))))


class _Ranking(Bayesian):
    """Its estimate of a target is the posterior probability below the truth."""

    def first_pass(self, intervals: bool) -> None:
        return None

    def wanted(self, intervals: bool) -> Wanted:
        return Wanted.of([Quantity(target, self.family) for target in self.targets], [Absolute()], True)

    def __call__(self, data: Data, plan: FullPlan | None, key: Array, level: Array | None, known: Known) -> Found:
        problem = Problem(self.family.bound(data), data, self.prior)
        assert known.truth is not None
        pairs = list(zip(self.targets, known.truth, strict=True))
        if known.reading:
            solutions = [own for (own,) in self.tabulated(problem, known.reading, True)]
            found = [_rank(problem, solution, pair) for solution, pair in zip(solutions, pairs, strict=True)]
        else:
            post = solve(problem, self.method, key if self.method.random else None)
            found = map_alike(functools.partial(_rank, post.problem, post.solution), pairs)
        return self._gathered([[rank] for rank in found], None)


def _rank(problem: Problem, solution: Solution, pair: tuple[Target, Array]) -> Checked:
    return summaries.cdf(problem, solution, Quantity(pair[0], problem.model), pair[1])
