"""The quadrature's survey, for methods that would otherwise give a finite number for an infinite integral."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel._inference.bayes.integrand import Integrand
from jaxrel._inference.bayes.quadrature.survey import Survey, diverges, survey
from jaxrel._model.status import Status, flag
from jaxrel._numerics.batching import map_alike
from jaxrel._seam.problem import Problem


class Tails(NamedTuple):
    surveys: list[Survey | None]
    """One for each part of the prior, where a survey is possible."""

    @classmethod
    def of(cls, problem: Problem) -> "Tails":
        return cls(map_alike(lambda part: survey(part) if part.chart().has_sections else None, problem.parts()))

    def _seen(self, problem: Problem) -> list[tuple[Problem, Survey]]:
        return [(part, found) for part, found in zip(problem.parts(), self.surveys, strict=True) if found is not None]

    def propriety(self, problem: Problem) -> Array:
        """IMPROPER_POSTERIOR if a survey shows it. A method with a search of its own ignores their other failures."""
        signs = [(found.code == Status.IMPROPER_POSTERIOR) & part.has_weight() for part, found in self._seen(problem)]
        return flag(jnp.array(signs, bool).any(), Status.IMPROPER_POSTERIOR)

    def existence(self, problem: Problem, integrand: Integrand) -> Array:
        """DOES_NOT_EXIST if a survey shows that the expectation is infinite."""
        seen = [] if integrand.bounded else self._seen(problem)
        signs = map_alike(lambda pair: diverges(pair[1].log_terms(pair[0], integrand)) & pair[0].has_weight(), seen)
        return flag(jnp.array(signs, bool).any(), Status.DOES_NOT_EXIST)
