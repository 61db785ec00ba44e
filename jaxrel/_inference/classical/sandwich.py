"""The covariance of an estimate that minimises a criterion, by the infinitesimal jackknife."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._data.rows import Rows
from jaxrel._numerics.linalg import congruence
from jaxrel._seam.surface import Observed

_KINDS = ("exact", "right", "left", "lower")


def covariance(observed: Observed, x: Array, inverse_curvature: Array) -> Array:
    """A unit's score is the change in the criterion's gradient as its row's count grows."""
    criterion, data, space = observed.criterion, observed.data, observed.space
    assert criterion
    counts = [jnp.asarray(getattr(data, kind).count) for kind in _KINDS]

    def objective(counts: list[Array], y: Array) -> Array:
        named = dict(zip(_KINDS, counts, strict=True)) | {"upper": counts[-1]}
        weighed = data._replace(**{kind: Rows(getattr(data, kind).time, count) for kind, count in named.items()})
        return criterion.objective(space.model, weighed)[0](space.point(y)[0])

    units = jnp.concatenate(counts)[:, None]
    scores = jnp.where(units > 0, jnp.concatenate(jax.jacfwd(jax.grad(objective), 1)(counts, x)), 0.0)
    scores -= jnp.sum(units * scores, axis=0) / jnp.sum(units)
    return congruence(inverse_curvature, jnp.matmul((units * scores).T, scores, precision="highest"))
