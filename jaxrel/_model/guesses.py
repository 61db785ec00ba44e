"""A log-likelihood on a grid of guesses, whose best points are the starts of searches."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._core.arrays import ByName, Values
from jaxrel._numerics.special import finite_or

_MOST_POINTS = 1024


class Guesses(NamedTuple):
    options: ByName
    """The values that are tried for each parameter. All have the same number."""
    choices: Values
    """For each point, which of its options each parameter has: shape (points, parameters)."""
    heights: Array
    """The log-likelihood at each point."""
    is_whole: bool
    """Whether every combination of the options is a point. If there are too many, the points are a fixed sample."""

    @classmethod
    def of(cls, log_likelihood: Callable[[ByName], Array], options: ByName) -> "Guesses":
        sizes = [len(values) for values in options.values()]
        if not sizes:
            return cls({}, np.zeros((1, 0), int), jnp.zeros(1), True)
        is_whole = bool(np.prod(sizes, dtype=float) <= _MOST_POINTS)
        if is_whole:
            choices = np.array(list(itertools.product(*map(range, sizes))))
            # With an axis for each parameter, a part of the formula that reads only some is evaluated far less often.
            for name in reversed(options):
                log_likelihood = jax.vmap(log_likelihood, ({other: 0 if other == name else None for other in options},))
            heights = log_likelihood(options).ravel()
        else:
            choices = np.random.RandomState(0).randint(sizes[0], size=(_MOST_POINTS, len(sizes)))
            heights = jax.vmap(log_likelihood)(_chosen(options, choices))
        return cls(options, choices, finite_or(heights, -jnp.inf), is_whole)

    def best(self, size: int) -> ByName:
        """The best point among those that use only the first so many options."""
        return self._best_among(self.choices.max(axis=1, initial=0) < size)

    def best_with_each_value(self) -> ByName:
        """For each option of each parameter, the best point that has it."""
        each = np.arange(self.choices.max() + 1)[:, None]
        return self._best_among((self.choices.T[:, None] == each).reshape(-1, len(self.choices)))

    def _best_among(self, allowed: Values) -> ByName:
        places = jnp.argmax(jnp.where(allowed, self.heights, -jnp.inf), axis=-1)
        return {name: column[places] for name, column in _chosen(self.options, self.choices).items()}


def _chosen(options: ByName, choices: Values) -> ByName:
    return {name: values[column] for (name, values), column in zip(options.items(), choices.T, strict=True)}
