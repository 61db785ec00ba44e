"""What a regression's terms look like over the units of a test."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._compile import vectors
from jaxrel._core.arrays import ByName
from jaxrel._core.status import Status, flag
from jaxrel._data.conditions import Conditions, by_step
from jaxrel._data.life_data import LifeData
from jaxrel._numerics import moments
from jaxrel._numerics.linalg import factor, orthogonalise
from jaxrel._numerics.special import eps


class Design:
    """Inner products of the terms, with a column of ones first. Measured from one unit, they keep their digits."""

    def __init__(self, columns: Callable[[Conditions], ByName], data: LifeData) -> None:
        assert data.conditions
        self.names: list[str] = []
        reached, failed = list[Array](), list[Array]()
        for kind, rows in {"exact": data.exact, "right": data.right, "left": data.left, "lower": data.upper}.items():
            changes, steps = by_step(data.conditions[kind])
            for start, end, step in zip([None, *changes], [*changes, None], steps if rows.size else (), strict=False):
                terms = columns(step)
                if not reached:
                    self.names, self.origin = (
                        list(terms),
                        vectors.stack(list(terms.values()))[0]
                        if len(terms) > 3
                        else jnp.array([column[0] for column in terms.values()]),
                    )
                table = self.centred(terms)
                weights = rows.count if start is None else rows.count * (rows.time > start)
                reached.append(moments.gram(table, weights))
                last = reached[-1] if end is None else moments.gram(table, weights * (rows.time <= end))
                failed.append(last * (kind != "right"))
        self.reached, self.failed = moments.total(reached), moments.total(failed)

    def centred(self, terms: ByName, *others: Array) -> moments.Table:
        table = moments.table([*others, *(terms[name] for name in self.names)])
        if isinstance(table, tuple):
            return *others, *(column - self.origin[i] for i, column in enumerate(table[len(others) :]))
        return table - jnp.pad(self.origin, (len(others), 0))

    @property
    def means(self) -> Array:
        return self.origin + self.reached[0, 1:] / jnp.maximum(self.reached[0, 0], 1.0)

    def root(self, names: Sequence[str], gram: Array) -> Array:
        """An upper triangular R, where R'R is the mean product of 1 and these terms. A dependent one's row is 0."""
        places = np.array([0, *(1 + self.names.index(name) for name in names)])
        gram = gram[np.ix_(places, places)] / jnp.maximum(gram[0, 0], 1.0)
        factors = factor(gram)
        lengths = jnp.sqrt(jnp.where(factors.pivots > eps() ** 0.75 * jnp.diagonal(gram), factors.pivots, 0.0))
        root = jnp.where(lengths[:, None] > 0, lengths[:, None] * factors.triangle().T, 0.0)
        return root + root[:, :1] * jnp.append(0.0, self.origin[places[1:] - 1])

    def dependence(self, names: Sequence[str], with_constant: bool, gram: Array) -> ArrayLike:
        """A status if these terms are linearly dependent over the units that ``gram`` counts."""
        if not names:
            return 0
        root, places = self.root(names, gram), np.array([1 + self.names.index(name) for name in names])
        lengths = jnp.diagonal(root) if with_constant else orthogonalise(root.T[1:])[0]
        level = jnp.any(gram[0, places] ** 2 >= (1 - eps() ** 0.75) * gram[0, 0] * gram[places, places])
        return flag(jnp.any(lengths == 0), jnp.where(level, Status.TOO_FEW_LEVELS, Status.COLLINEAR_TERMS))
