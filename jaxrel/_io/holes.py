"""Cells of a workbook that look blank but are not: merged ones, and formulas with no saved value."""

import bisect
from collections.abc import Sequence

from jaxrel._core.record import quoted
from jaxrel._io.cells import Column
from jaxrel._io.sources import Hole, Row


def _unsaved(row: int, place: int) -> ValueError:
    return ValueError(f"row {row}, column {place + 1} is a formula with no value: paste it as a value")


def check_headings(holes: Sequence[Hole], headings: Row | None) -> None:
    for hole in holes:
        if headings and not hole.merged and hole.top <= headings[0] <= hole.bottom:
            raise _unsaved(headings[0], hole.left)


def check_saved(holes: Sequence[Hole], places: Sequence[int], first: int, skipped: set[int]) -> None:
    """Raise if one of these columns has a formula with no value, in row ``first`` or later."""
    for hole in holes:
        for place in places if not hole.merged and hole.bottom >= first and hole.top not in skipped else ():
            if hole.left <= place <= hole.right:
                raise _unsaved(max(hole.top, first), place)


def unmerged(holes: Sequence[Hole], column: Column, shareable: bool) -> Column:
    """A label that is merged down holds for each of its rows. What a merged time or count means is unclear."""
    for hole in holes:
        if not (hole.merged and hole.left <= column.place <= hole.right):
            continue
        first, last = bisect.bisect_left(column.rows, hole.top), bisect.bisect_right(column.rows, hole.bottom)
        covered = range(first + (hole.left == column.place and hole.top in column.rows[first : first + 1]), last)
        if covered and shareable and hole.left == hole.right and covered.start > first:
            column.cells[covered.start : last] = [column.cells[first]] * len(covered)
        elif covered:
            raise ValueError(
                f"row {column.rows[covered.start]}, column {quoted(column.name)} is part of a merged cell: unmerge it,"
                " and give each cell its value"
            )
    return column
