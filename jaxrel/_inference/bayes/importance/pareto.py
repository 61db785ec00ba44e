"""How far a sum of positive terms rests on its largest few."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.special import finite_or, top


class Tail(NamedTuple):
    k: Array
    """The shape of a generalised Pareto law for the largest terms. Their variance is infinite from 0.5."""
    spike: Array
    """The largest term over the mean. While it is small, k describes ripples and not a tail."""


def tail(log_terms: Array) -> Tail:
    """By the estimator of Zhang and Stephens (2009), with the tail length and prior of Vehtari and others (2024)."""
    terms = jax.nn.softmax(finite_or(lax.stop_gradient(log_terms).reshape(-1), -jnp.inf))
    count = math.ceil(min(terms.size / 5, 3 * terms.size**0.5))
    largest = top(terms, count + 1).astype(float)
    excess, trials = (largest[:-1] - largest[-1])[::-1], 30 + int(count**0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(trials / (np.arange(trials) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = jnp.mean(jnp.log1p(-rates[:, None] * excess), axis=1)
    rate = jnp.sum(rates * jax.nn.softmax(count * (jnp.log(-rates / shapes) - shapes - 1)))
    return Tail((jnp.sum(jnp.log1p(-rate * excess)) + 5) / (count + 10), largest[0] * terms.size)
