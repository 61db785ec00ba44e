"""A large fleet of running units, as a few rows that give the same forecast.

A unit's chance of failing within some time is a smooth function of its age. A sum of such a function over the fleet
is then given by a Gauss rule for the distribution of the ages, whose weights are fractions of units.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jaxrel._core.arrays import Values, on_host
from jaxrel._data import conditions as settings
from jaxrel._data.life_data import LifeData, no_data
from jaxrel._data.rows import Rows
from jaxrel._model.params import Names
from jaxrel._numerics import gauss

_NODES = 12
"""In each panel of ages."""

_FEW_ROWS = 128
"""Up to this many are used as they are."""


def summaries(data: LifeData, needs: Names) -> Iterator[LifeData]:
    """Ever finer stand-ins for the running units of known data, for as long as they save most of the rows."""
    data = on_host(data)
    used = np.flatnonzero(data.right.count)
    if used.size <= _FEW_ROWS:
        return
    table = settings.take(settings.only(data.conditions["right"], needs), used) if data.conditions else {}
    columns = [leaf.reshape(used.size, -1) for leaf in jax.tree.leaves(table)]
    level = (
        np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel() if columns else np.zeros(used.size, int)
    )
    order = np.lexsort((data.right.time[used], level))
    level, x, count = level[order], np.log(data.right.time[used][order]), data.right.count[used][order]
    for panels in (1, 3, 12, 48, 192):
        panel = level * panels + np.minimum((x - x.min()) / (np.ptp(x) + 1e-300) * panels, panels - 1).astype(int)
        starts = np.flatnonzero(np.diff(panel, prepend=-1))
        if starts.size * _NODES > max(used.size // 2, 3 * _NODES):
            return
        rules = list(map(_rule, np.split(x, starts[1:]), np.split(count, starts[1:])))
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        rows = order[np.repeat(starts, [len(rule[0]) for rule in rules])]
        conditions = {"right": settings.take(table, rows)} if table else None
        yield no_data()._replace(right=Rows(np.exp(nodes), weights), conditions=conditions)


def _rule(x: Values, count: Values) -> tuple[Values, Values]:
    """For these sorted points. If few are distinct, they are their own rule."""
    starts = np.flatnonzero(np.diff(x, prepend=-np.inf))
    x, count = x[starts], np.add.reduceat(count, starts)
    if x.size <= _NODES:
        return x, count
    nodes, weights = gauss.rule(gauss.recurrence((x - x[0]) / np.ptp(x), count, _NODES), _NODES)
    return x[0] + np.ptp(x) * nodes, weights * count.sum()
