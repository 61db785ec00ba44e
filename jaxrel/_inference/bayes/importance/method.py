"""A heavy-tailed proposal fitted to the posterior, and the weights of its points."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._compile.batching import map_alike, map_in_blocks
from jaxrel._core.arrays import Pair, Values
from jaxrel._core.checks import whole
from jaxrel._core.record import static
from jaxrel._inference.bayes.importance.points import Part, WeightedPoints
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.peak import find_highest_peak, find_peak
from jaxrel._inference.bayes.tails import Tails
from jaxrel._numerics.linalg import dot, factor, square_root
from jaxrel._numerics.special import finite_or
from jaxrel._seam.problem import Problem

_COPIES = 8
"""Independent shifts of the point set, whose spread gives the error."""
_FREEDOM = 4
_ROUNDS = 4


class Importance(Method):
    """Importance sampling at quasi-random points, for any number of parameters.

    It needs no key, and is smooth in the hyperparameters. The proposal is Student's t, matched to the
    posterior's mean and covariance. `Posterior.diagnostics` has the Pareto k of the weights, which sets
    the status.

    Parameters
    ----------
    points : a power of two, 1,024 or more.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> post = rel.posterior(rel.families.exponential, data, prior, Importance())
    >>> print(f"{post.estimate('rate'):.3f}")
    0.800
    """

    points: int = static(default=8192)

    def __post_init__(self) -> None:
        self._set(points=whole(self.points, "points", 1024))
        if self.points & (self.points - 1):
            raise ValueError(f"points must be a power of two, such as 8192, got {self.points}")

    def passes(self, parameters: int) -> int:
        return 2 * self.points

    def solve(self, problem: Problem, key: Array | None) -> WeightedPoints:
        return WeightedPoints.of(problem, map_alike(self._weigh, problem.unweighted_parts()), Tails.of(problem))

    def _weigh(self, problem: Problem) -> Part:
        """The proposal is fitted without gradients, so derivatives act on the weights alone."""
        detached = problem.without_gradients().density()
        peak, code = (find_highest_peak if detached.may_have_rivals else find_peak)(detached, False)
        z, log_proposal = (jnp.asarray(x.copy()) for x in _standard_points(detached.size, self.points // _COPIES))

        def match(index: Array, moments: Pair) -> Pair:
            centre, covariance = moments
            y = centre + dot(square_root(covariance), z[index])
            weights = jax.nn.softmax(finite_or(map_in_blocks(detached.at, (y,))[0] - log_proposal[index], -jnp.inf))
            # A few heavy weights say little of the shape, so the old moments count as some points.
            trust = 1 / (1 + (5 + 2 * detached.size) * jnp.sum(weights**2))
            mean = centre + trust * jnp.sum(weights[:, None] * (y - centre), axis=0)
            seen = jnp.sum(weights[:, None, None] * (y - mean)[:, :, None] * (y - mean)[:, None, :], axis=0)
            return mean, covariance + trust * (seen - covariance)

        centre, covariance = lax.fori_loop(0, _ROUNDS, match, (peak.x, factor(peak.curvature).inverse()))
        y = centre + dot(square_root(covariance), z)
        log_density, x = map_in_blocks(problem.density().at, (y.reshape(-1, detached.size),))
        log_volume = factor(covariance).log_determinant() / 2 - math.log(self.points)
        return Part(x.reshape(y.shape), log_density.reshape(y.shape[:-1]) - log_proposal + log_volume, code)


@functools.cache
def _standard_points(size: int, count: int) -> tuple[Values, Values]:
    """Sobol points under fixed digital shifts, as independent t variables, and their log density."""
    from scipy import stats

    digits = (stats.qmc.Sobol(size, scramble=False, bits=30).random(count) * 2**30).astype(np.int64)
    # NumPy keeps this generator's stream the same in every version.
    shifts = np.random.RandomState(0).randint(2**30, size=(size, _COPIES, 1)).transpose(1, 2, 0)
    z = stats.t.ppf(((digits ^ shifts) + 0.5) / 2**30, _FREEDOM)
    return z, stats.t.logpdf(z, _FREEDOM).sum(axis=-1)
