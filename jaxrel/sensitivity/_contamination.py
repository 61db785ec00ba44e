"""The range of a posterior mean under epsilon-contamination (Berger and Berliner, 1986).

Under the prior (1 - epsilon) p + epsilon q, the mean of g moves from its value m under p by w (m_q - m). Here w is the
posterior probability of q. Over all q, the extremes are at point masses (Sivaganesan and Berger, 1989). So each is the
maximum over the parameters of a *pull*, log |g - m| + log w.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, logit

from jaxrel._compile.batching import map_in_blocks
from jaxrel._compile.programs import program
from jaxrel._core.arrays import Data, Values
from jaxrel._core.checks import as_list
from jaxrel._core.keywords import takes_model
from jaxrel._core.record import Record, as_floats, show
from jaxrel._data import protocol
from jaxrel._data.columns import Numbers
from jaxrel._inference.bayes.method import Method
from jaxrel._inference.bayes.posterior import Posterior, posterior
from jaxrel._model.model import Model
from jaxrel._numerics.newton import maximise
from jaxrel._seam.problem import Problem
from jaxrel._seam.space import Space
from jaxrel.priors._prior import PriorLike
from jaxrel.sensitivity._evidence import log_evidence
from jaxrel.targets._base import TargetLike
from jaxrel.targets._quantity import Quantity
from jaxrel.targets._ready import quantity

_DISTANCES = np.array([0.5, 1, 2, 3, 4.5, 6, 8, 12, 20, 40, 100, 300, 1e3, 1e4, 1e5, 1e6])
"""From the posterior's centre, in large changes of a coordinate. A Weibull's B10 may pull hardest at a factor of
exp(1000) in the scale."""

_MOST_POINTS, _DRAWS, _STARTS = 40_000, 256, 4
_ONWARDS = np.array([1.0, 2.0, 16.0, 256.0])
"""Where a search ends, the pull is also read this many times as far from the centre."""

_UNBOUNDED = 1e10
"""A pull of this many posterior standard deviations counts as infinite."""


class Contamination(NamedTuple):
    """From `contamination`: the ``low`` and the ``high`` estimate, in the shape of ``epsilon``.

    ``estimate`` is the posterior mean of the ``target`` under the prior itself.

    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> print(f"{contamination(rel.families.exponential, data, prior, 'rate', 0.1).estimate:.3f}")
    0.800
    """

    low: float | Values
    high: float | Values
    estimate: float
    epsilon: float | Values
    target: str


@takes_model
def contamination(
    family: Model,
    data: Data,
    prior: PriorLike,
    target: TargetLike,
    epsilon: Numbers,
    method: Method | None = None,
    key: Array | None = None,
    *,
    within: Sequence[PriorLike] | None = None,
) -> Contamination:
    """The range of a posterior mean, if a share ``epsilon`` of the prior may be any distribution at all.

    An end is infinite if some parameters make the target grow faster than their likelihood falls, as they do for a
    Weibull's mean or quantile. Then bound the doubt with ``within``, or ask about a reliability.

    Parameters
    ----------
    family, data, prior, method, key : as in `jaxrel.posterior`. The prior must be proper.
    target : one scalar target.
    epsilon : from 0 to 1, or a list of such shares, which `jaxrel.plots.sensitivity` draws.
    within : a list of proper priors. The share may then be any one of them, or any mixture of them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import jaxrel as rel
    >>> data, prior = rel.LifeData.from_times([1.0, 3.0]), {"rate": dist.Gamma(2.0, 1.0)}
    >>> low, high, *_ = contamination(rel.families.exponential, data, prior, "rate", 0.1)
    >>> print(f"{low:.3f} {high:.3f}")
    0.681 0.849
    """
    shares = as_floats(epsilon, "epsilon")
    if not (shares.size and np.all((shares >= 0) & (shares <= 1))):
        raise ValueError(f"epsilon is a share of the prior, from 0 to 1, got {show(shares)}")
    post = posterior(family, data, prior, method, key)
    wanted, evidence = quantity(target, post.family), log_evidence(post, "contamination")
    if wanted.shape or wanted.target.reads_effect:
        raise ValueError("give one scalar target, which the parameters determine")
    mean, log_odds = float(post.estimate(target)), logit(shares.ravel())
    if not math.isfinite(mean + evidence):
        ends = np.full((2, shares.size), np.nan)
    elif within is None:
        ends = _over_all_priors(post, wanted, mean, log_odds - evidence)
    else:
        others = [posterior(family, data, other, method, key) for other in as_list(within, "within")]
        means = np.array([[float(other.estimate(target))] for other in others])
        factors = np.array([[log_evidence(other, "contamination") - evidence] for other in others])
        moves = expit(log_odds + factors) * (means - mean)
        ends = mean + np.stack([moves.min(axis=0), moves.max(axis=0)])
    low, high, given = (x.reshape(shares.shape) if shares.ndim else x.item() for x in (*ends, shares))
    return Contamination(low, high, mean, given, repr(wanted))


class _Pull(Record):
    """Of a point mass, upwards if ``side`` is 1 and downwards if it is -1."""

    problem: Problem
    quantity: Quantity
    mean: float
    side: float
    log_odds: float
    """Added to the log-likelihood, it gives the logit of w."""

    def parts(self, x: Array) -> tuple[Array, Array]:
        """log |g - m|, which is NaN on the wrong side, and the log-likelihood."""
        params = _space(self.problem).point(x)[0]
        log_likelihood = self.problem.model.likelihood(self.problem.data)(params)
        if self.quantity.scale.range.low < 0:
            return jnp.log(self.side * (self.quantity.value(params) - self.mean)), log_likelihood
        # The target's logarithm stays finite where the target overflows.
        gap = self.quantity.log_value(params) - jnp.log(self.mean)
        size = jnp.maximum(gap, 0.0) + jnp.log(-jnp.expm1(-jnp.abs(gap))) + jnp.log(self.mean)
        is_known = (gap < jnp.inf) | self.quantity.target.exact_logs
        return jnp.where((self.side * gap > 0) & is_known, size, jnp.nan), log_likelihood

    def __call__(self, x: Array) -> Array:
        size, log_likelihood = self.parts(x)
        return size + jax.nn.log_sigmoid(log_likelihood + self.log_odds)


def _space(problem: Problem) -> Space:
    return Space(problem.model, problem.data, problem.model.free)


@program
def _located(problem: Problem, draws: dict[str, Array], quantity: Quantity) -> tuple[Array, Array, Array]:
    """The draws' coordinates, the size of a large change in each, and the target's values."""
    space, params = _space(problem), problem.model.completed
    x, values = jax.vmap(lambda draw: (space.locate(params(draw)), quantity.value(params(draw))))(draws)
    return x, space.unit(jnp.mean(x, axis=0)), values


@program
def _parts(pull: _Pull, points: Values) -> tuple[Array, Array]:
    return map_in_blocks(pull.parts, (points,), max(2**20 // protocol.size(pull.problem.data), 1))


@program
def _climbed(pull: _Pull, starts: Values, unit: Values) -> Array:
    return jax.vmap(lambda start: maximise(pull, start, unit=jnp.asarray(unit)).x)(starts)


def _scan(size: int) -> Values:
    """Every combination of distances along the axes. If there are too many, a fixed sample that moves a few axes."""
    line = np.concatenate([-_DISTANCES, [0.0], _DISTANCES])
    if line.size**size <= _MOST_POINTS:
        return np.array(list(itertools.product(line, repeat=size)))
    random = np.random.RandomState(0)
    return random.choice(line, (_MOST_POINTS, size)) * (random.uniform(size=(_MOST_POINTS, size)) < 3 / size)


def _over_all_priors(post: Posterior, wanted: Quantity, mean: float, log_odds: Values) -> Values:
    """The low ends and the high ones."""
    x, unit, values = map(np.asarray, _located(post.problem, post.sample(jax.random.key(0), _DRAWS), wanted))
    centre = x.mean(axis=0)
    near = np.vstack([centre + width * (x - centre) for width in (1, 2, 4)])
    points = np.vstack([near, centre + unit * _scan(centre.size)])
    largest = math.log(_UNBOUNDED * max(np.subtract(*np.quantile(values, [0.84, 0.16])) / 2, 1e-300))
    ends = np.full((2, log_odds.size), mean)
    for row, side in enumerate((-1.0, 1.0)):
        pull = _Pull(post.problem, wanted, mean, side, 0.0)
        sizes, heights = map(np.asarray, _parts(pull, points))
        # Far away, a likelihood well above the posterior's own is rounding error.
        most = np.nanmax(heights[: len(near)]) + 50.0

        def pulls(sizes: Values, heights: Values, odds: float, most: float = most) -> Values:
            with np.errstate(all="ignore"):
                found = sizes - np.logaddexp(0.0, -heights - odds)
            return np.where((heights < most) & ~np.isnan(found), found, -np.inf)

        for column in np.flatnonzero(log_odds > -np.inf):
            odds = min(float(log_odds[column]), 1e300)
            seen = pulls(sizes, heights, odds)
            best = [*np.argsort(-seen[: len(near)])[:_STARTS], *np.argsort(-seen)[:_STARTS]]
            tops = np.asarray(_climbed(pull._replace(log_odds=odds), points[best], unit))
            beyond = (centre + _ONWARDS[:, None, None] * (tops - centre)).reshape(-1, centre.size)
            far_sizes, far_heights = map(np.asarray, _parts(pull, beyond))
            onwards = pulls(far_sizes, far_heights, odds).reshape(_ONWARDS.size, -1)
            highest = max(seen.max(), onwards.max())
            still_rising = np.any((onwards[-1] >= highest) & (onwards[-1] > onwards[-2] + 0.1))
            ends[row, column] += side * (math.inf if highest > largest or still_rising else math.exp(highest))
    return np.clip(ends, float(wanted.scale.range.low), float(wanted.scale.range.high))
