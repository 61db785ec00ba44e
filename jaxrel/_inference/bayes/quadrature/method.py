"""The exact posterior, from top to bottom.

1. `scan_tails` finds the mode and probes both tails of each axis.
2. `weigh` lays the trapezoid rule over what it found, on a `lattice`, and turns the density into probabilities.
3. A `Grid` answers from those: an expectation by `sums`, and a target's distribution by `marginal`.
4. A prior with several smooth parts gets a grid for each, and `GridMixture` adds them up.
"""

import math

from jax import Array

from jaxrel._compile.batching import map_alike
from jaxrel._core.checks import whole
from jaxrel._core.record import as_scalar, internal, static
from jaxrel._inference.bayes.method import Method, Solution
from jaxrel._inference.bayes.quadrature.fixed_rule import FixedRule
from jaxrel._inference.bayes.quadrature.grid import Grid, Settings
from jaxrel._inference.bayes.quadrature.mixture import GridMixture
from jaxrel._inference.bayes.quadrature.tail_scan import TailScan
from jaxrel._numerics.special import eps
from jaxrel._seam.problem import Problem


class Quadrature(Method):
    """The exact posterior, for up to three free parameters.

    It places its own nodes, estimates its own error, and detects integrals that diverge.

    Parameters
    ----------
    nodes : per axis. Outside ``jit`` and ``vmap`` it is raised as needed. From 100 up, an
        expectation that lies far out in a tail also gets nodes of its own.
    tolerance : the largest relative error to accept: by default 1e-5, or 1e-3 in float32. A result
        that misses it is NaN. Errors are usually far smaller; `Posterior.assess` reports them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, Quadrature())
    >>> print(f"{post.estimate('rate'):.3f}")
    0.800
    """

    nodes: int = static(default=41)
    tolerance: float | None = static(default=None)
    _nested: bool = static(init=False)
    _collapsed: bool = static(default=False, init=False)
    """Whether the last of three nested axes has a known distribution, so that the other two can afford more nodes."""
    _lean: bool = static(default=False, init=False)

    def __post_init__(self) -> None:
        self._set(nodes=whole(self.nodes, "nodes", 11), _nested=False)
        if self.tolerance is not None and not as_scalar(self.tolerance, "tolerance") > 0:
            raise ValueError(f"tolerance must be positive, got {self.tolerance}")

    def refined(self) -> "Quadrature | None":
        nodes, most = (2 * self.nodes - 1, 400 if self._collapsed else 200) if self._nested else (3 * self.nodes, 500)
        return self._replace(nodes=nodes) if nodes <= most else None

    def adapted(self, problem: Problem) -> "Quadrature":
        collapsed = problem.nested and all(part.chart().collapsible for part in problem.parts())
        return self._replace(_nested=problem.nested, _collapsed=collapsed)

    @property
    def heavy(self) -> bool:
        return self._nested

    def passes(self, parameters: int) -> int:
        return (1 if self._lean else 4) * self.nodes**parameters

    def first_pass(self, problem: Problem, quantiles: bool) -> Method | None:
        if len(problem.parts()) > 1 or problem.prior.plug_in or self.nodes != Quadrature.nodes or eps() > 1e-10:
            return None
        if len(problem.names) == 1:
            return FixedRule(self.limit / 10) if problem.well_behaved and not quantiles else None
        pays = quantiles or not problem.model.hints.well_behaved
        return self._replace(_lean=True) if pays and not self._nested else None

    @property
    @internal
    def limit(self) -> float:
        """The largest relative error to accept."""
        return self.tolerance or (1e-5 if eps() < 1e-10 else 1e-3)

    def check(self, problem: Problem) -> None:
        if len(problem.names) > 3:
            raise ValueError(
                f"quadrature takes up to three free parameters, but {', '.join(problem.names)} are free. Use"
                " methods.Importance(), or methods.NUTS() with a key, or fix a parameter."
            )

    def solve(self, problem: Problem, key: Array | None) -> Solution:
        return self._lay(problem, [None] * len(problem.parts()))

    def solve_again(self, problem: Problem, coarse: Solution) -> Solution:
        assert isinstance(coarse, Grid | GridMixture)
        return self._lay(
            problem, [grid.scan for grid in (coarse.grids if isinstance(coarse, GridMixture) else [coarse])]
        )

    def _lay(self, problem: Problem, scans: list[TailScan | None]) -> Solution:
        nodes = 61 if self._collapsed and self.nodes == Quadrature.nodes else self.nodes
        drop = min(0.8 * self.nodes, 36.0 if self._nested else 200.0) * math.log(eps()) / math.log(2.0**-52)
        settings = Settings(nodes, drop, self.limit, self._lean)
        pairs = list(zip(problem.unweighted_parts() if len(scans) > 1 else problem.parts(), scans, strict=True))
        grids = map_alike(lambda pair: Grid.of(pair[0], settings, pair[1]), pairs)
        return grids[0] if len(grids) == 1 else GridMixture.of(problem, grids)
