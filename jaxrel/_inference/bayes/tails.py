"""The quadrature's tail scan, for methods that would otherwise give a finite number for an infinite integral."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel._compile.batching import map_alike
from jaxrel._compile.programs import program_with
from jaxrel._core.status import Status, flag, is_one_of, no_flag, worst
from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.peak import find_highest_peak
from jaxrel._inference.bayes.quadrature.grid import Grid, Settings
from jaxrel._inference.bayes.quadrature.tail_scan import TailScan, scan_tails
from jaxrel._seam.problem import Problem, one_posterior

_PASSED_ON = (Status.IMPROPER_POSTERIOR, Status.ROUNDING, Status.SECOND_MODE)


def _look(problem: Problem) -> TailScan:
    """Only a lattice shows whether mass lies where a formula fails. It counts if a sampler could see it."""
    if problem.model.hints.well_behaved:
        return scan_tails(problem, False)
    grid = Grid.of(problem.without_gradients(), Settings(81, 15.0, 2e-3))
    return grid.scan._replace(code=grid.code)


@program_with(small=one_posterior)
def _scans(problem: Problem) -> list[TailScan | None]:
    return map_alike(lambda part: _look(part) if part.chart().has_sections else None, problem.parts())


def second_mode(problem: Problem) -> Array:
    """SECOND_MODE if searches from several starts find one, where there are too many parameters for a tail scan."""
    chart = problem.chart()
    if chart.has_sections or (problem.well_behaved and not chart.nested) or len(problem.parts()) > 1:
        return no_flag()
    code = find_highest_peak(problem.without_gradients().density(), chart.collapsible)[1]
    return flag(code == Status.SECOND_MODE, code)


class Tails(NamedTuple):
    scans: list[TailScan | None]
    """One for each part of the prior, where a tail scan is possible."""

    @classmethod
    def of(cls, problem: Problem) -> "Tails":
        return cls(_scans(problem))

    def _seen(self, problem: Problem) -> list[tuple[Problem, TailScan]]:
        return [(part, found) for part, found in zip(problem.parts(), self.scans, strict=True) if found is not None]

    def verdict(self, problem: Problem) -> Array:
        """What a tail scan found of the posterior itself. Other failures are left to the method's own search."""
        codes = [flag(part.has_weight(), found.code) for part, found in self._seen(problem)]
        return worst(0, *(flag(is_one_of(code, *_PASSED_ON), code) for code in codes))

    def existence(self, problem: Problem, integrand: Integrand) -> Array:
        """DOES_NOT_EXIST if a tail scan shows that the expectation is infinite."""
        seen = [] if integrand.bounded else self._seen(problem)
        signs = map_alike(lambda pair: pair[1].probe(pair[0], integrand)[1] & pair[0].has_weight(), seen)
        return flag(jnp.array(signs, bool).any(), Status.DOES_NOT_EXIST)
