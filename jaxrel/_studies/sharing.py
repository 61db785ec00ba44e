"""Which cells share programs. Sizes are numbers and not shapes, so a table of many plans compiles no more than one."""

import collections
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._core.record import is_concrete
from jaxrel._data.conditions import CAUSE
from jaxrel._studies.program import Cell, Layout, Simulated, Simulation
from jaxrel.plans._full import FullPlan

_FEW = 4
"""A plan that withdraws units at no more failures than this need not have a row of suspensions for every failure."""


def size_class(rows: int) -> int:
    """Within a class, padding costs less than compiling another program: up to 128 rows, and then by fours."""
    return max(math.ceil(math.log2(max(rows, 1) / 128) / 2), 0)


def widened(plans: list[FullPlan], progressive: bool) -> list[FullPlan]:
    """Give plans of one kind the same number of rows: either those that withdraw units at failures, or the others."""

    def kind(plan: FullPlan) -> Any:
        return type(plan), progressive and size_class(plan.slots)

    sizes = collections.defaultdict[Hashable, set[int]](set)
    withdrawals = collections.defaultdict[Hashable, int](lambda: 1)
    for plan in plans:
        sizes[kind(plan)].add(plan.slots)
        removals = getattr(plan, "removals", ())
        if is_concrete(removals) and (count := int(np.count_nonzero(removals))) <= _FEW:
            withdrawals[kind(plan)] = max(withdrawals[kind(plan)], count)
    # Spare rows are there anyway, and a loop over a multiple of 8 has no slow remainder.
    rows = {key: max(slots) + (-max(slots) % 8 if len(slots) > 1 else 0) for key, slots in sizes.items()}

    def wanted(plan: FullPlan) -> bool:
        """A user's subclass may read its rows in ways that spare ones would upset."""
        return hasattr(plan, "removals") == progressive and type(plan).__module__.startswith("jaxrel.")

    wide = {key: (size, withdrawals[key] if size >= 4 * _FEW else 0) for key, size in rows.items()}
    return [plan.widened(*wide[kind(plan)]) if wanted(plan) else plan for plan in plans]


class Shared(NamedTuple):
    cell: Cell
    """With its plan widened."""
    layout: Layout | None
    simulated_alike: int
    """How many cells share its simulation's program."""
    estimated_alike: int
    example: Simulated | None = None
    """The shapes of one of its tests, if other cells have the same."""


@jax.jit
def _one_test(simulation: Simulation) -> Simulated:
    return simulation(np.uint32(0))


def shapes(simulation: Simulation) -> Simulated:
    return _one_test.eval_shape(simulation)


def share(cells: list[Cell], key: Array) -> list[Shared]:
    if any(estimator.reads_rows for estimator in cells[0].estimators):
        return [Shared(cell, None, len(cells), len(cells)) for cell in cells]
    given = {id(cell.plan): cell.plan for cell in cells}
    # Further draws leave the earlier ones as they were only if JAX counts them one by one, and causes come in a table.
    if jax.threefry_partitionable.value and CAUSE not in cells[0].family.accepts:
        given = dict(zip(given, widened(list(given.values()), progressive=True), strict=True))
    kinds = {place: _form(plan) for place, plan in given.items()}
    examples = {kinds[place]: plan for place, plan in given.items()}
    tests = {kind: shapes(cells[0]._replace(plan=plan).simulation(key)) for kind, plan in examples.items()}
    groups = {kind: _group(test) for kind, test in tests.items()}
    layouts = {group: _layout([tests[k] for k in tests if groups[k] == group]) for group in set(groups.values())}
    own = [kinds[id(cell.plan)] for cell in cells]
    simulated, estimated = collections.Counter(own), collections.Counter(map(groups.get, own))
    laid_out = {
        kind: shapes(cells[0]._replace(plan=plan).simulation(key, layouts[groups[kind]]))
        for kind, plan in examples.items()
    }

    def shared(cell: Cell, kind: Hashable) -> Shared:
        cell, group = cell._replace(plan=given[id(cell.plan)]), groups[kind]
        return Shared(cell, layouts[group], simulated[kind], estimated[group], laid_out[kind])

    return list(map(shared, cells, own))


def _form(tree: FullPlan) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def _sizes(test: Simulated) -> tuple[int, ...]:
    return tuple(rows.size for rows in test.whole_data.blocks)


def _group(test: Simulated) -> Hashable:
    """Equal for tests with the same kinds of row and conditions, in one size class."""
    leaves, structure = jax.tree.flatten(test.whole_data)
    sizes = _sizes(test)
    return structure, tuple(leaf.shape[1:] for leaf in leaves), tuple(map(bool, sizes)), size_class(max(sizes))


def _layout(tests: list[Simulated]) -> Layout:
    sizes = tuple(map(max, zip(*map(_sizes, tests), strict=True)))
    return Layout(sizes, all(test.data.right.time is None for test in tests))
