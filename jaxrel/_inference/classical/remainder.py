"""What can still be estimated when some groups have no failure.

Their own parameters have no finite estimate. On the way to infinity their share of the log-likelihood rises to 0, so
the other parameters have the estimates and the profiles that they would have without those groups.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._compile.programs import program, program_with
from jaxrel._core.arrays import ByName, Pair, Values
from jaxrel._core.record import Record, static
from jaxrel._core.status import Status, flag, no_flag, usable
from jaxrel._inference.classical import profile, summaries
from jaxrel._inference.classical.optimum import Optimum
from jaxrel._inference.classical.wald import Spread
from jaxrel._inference.estimate import Checked, invalid_level, settle
from jaxrel._model.params import Names
from jaxrel._numerics.newton import maximise
from jaxrel._numerics.special import eps
from jaxrel._seam.surface import Observed
from jaxrel.targets._base import Target
from jaxrel.targets._quantity import Quantity, each


class Remainder(Record):
    whole: Observed
    x: Array
    """A point of the whole model at which the likelihood is close to its supremum."""
    rest: Observed
    """The other groups' data, and the model with the ``lost`` parameters held at values that then do not matter."""
    optimum: Optimum
    params: ByName
    lost: Names = static()

    @classmethod
    def of(cls, whole: Observed) -> "Remainder | None":
        if whole.criterion or not whole.model.lives:
            return None
        if not (unfailed := whole.model.lives.without_failures(whole.data)):
            return None
        start = _start(whole)
        rest = Observed(
            whole.model._replace(fixed=whole.model.fixed | {n: start[n] for n in unfailed.parameters}), unfailed.rest
        )
        params, optimum = summaries.maximum(rest)
        if not usable(optimum.code):
            return None
        x, highest = _approach(whole, rest, optimum.x, unfailed.parameters)
        # With a shared scale, say, no value of a group's own parameters may let all its units survive.
        if not highest > optimum.log_likelihood - eps() ** 0.3:
            return None
        params |= dict.fromkeys(unfailed.parameters, jnp.full((), jnp.nan))
        return cls(whole, x, rest, optimum, params, unfailed.parameters)

    def summarise(self, function: Callable[..., Checked], target: Target) -> Checked:
        """One of the `summaries`, which fails for a target that the lost parameters move."""
        found = function(self.rest, self.optimum, Quantity(target, self.rest.model))
        return _unless(self.moves(target), Checked(jnp.array(np.nan), flag(True, Status.TOO_FEW_LEVELS)), found)

    def moves(self, target: Target) -> Array:
        return _moves(self.whole, self.x, Quantity(target, self.whole.model), self.lost)

    def profile(self, target: Target, level: Any) -> Checked:
        """A target of a group with no failure has a limit on one side."""
        found = self.summarise(functools.partial(summaries.interval, level=level, kind="profile"), target)
        if not np.any(moved := self.moves(target)):
            return found
        supremum = self.optimum._replace(x=self.x)
        return _unless(moved, _profile(self.whole, supremum, Quantity(target, self.whole.model), level), found)


def _unless(moved: Array, instead: Checked, found: Checked) -> Checked:
    each_value = jnp.reshape(moved, moved.shape + (1,) * (found.value.ndim - moved.ndim))
    return Checked(jnp.where(each_value, instead.value, found.value), jnp.where(moved, instead.code, found.code))


@program
def _start(whole: Observed) -> ByName:
    surface = whole.surface()
    z = surface.search_starts()[0]
    return dict(whole.params(surface.complete(z, surface.height(z)[1])))


def _mask(whole: Observed, lost: Names) -> Values:
    return np.array([name in lost for name in whole.space.names])


@program_with(static=(3,))
def _approach(whole: Observed, rest: Observed, x: Array, lost: Names) -> Pair:
    """A point at which the lost parameters are far but finite, and the highest log-likelihood that they can give."""
    surface, start, places = whole.surface(), whole.space.locate(rest.params(x)), np.flatnonzero(_mask(whole, lost))

    def climb(stiffness: Array) -> Pair:
        def objective(move: Array) -> Array:
            return surface(start.at[places].add(move)) - stiffness * jnp.sum(move**2) / 2

        point = start.at[places].add(maximise(objective, jnp.zeros(places.size)).x)
        return point, surface(point)

    points, heights = jax.vmap(climb)(jnp.array([0.02, 0.0]))
    return points[0], heights[1]


@program_with(static=(3,))
def _moves(whole: Observed, x: Array, quantity: Quantity, lost: Names) -> Array:
    steps = np.array([0.0, -0.3, -1.0])[:, None] * _mask(whole, lost) * np.sqrt(np.arange(2, x.size + 2) / x.size)

    def one(element: Quantity) -> Array:
        links = jax.vmap(lambda step: element.link(whole.params(x + step)))(steps)
        return ~jnp.all(jnp.isclose(links, links[0], rtol=100 * eps(), atol=100 * eps()))

    return each(quantity, one)


@program
def _profile(whole: Observed, supremum: Optimum, quantity: Quantity, level: Array) -> Checked:
    # There is no information matrix here. The search needs only a rough unit of distance.
    local = Spread(0.1 * jnp.eye(supremum.x.size), no_flag())
    return each(
        quantity, lambda one: settle(profile.interval(whole, supremum, local, one, level), invalid_level(level))
    )
