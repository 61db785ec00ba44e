"""Rows that belong to systems: what each event is, and when each system was watched."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.record import quoted
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_number, numbers, rough_number, whole_numbers
from jaxrel._io.roles import Roles, listed
from jaxrel._io.statuses import FAILED, RUNNING, WORDS, code

ENDS, REPAIR, BEGINS = RUNNING, FAILED, -1
"""What a row says: that the watch ends, that the system was repaired, or that the watch begins."""
_EVENTS = {text: fate for text, fate in WORDS.items() if fate in (ENDS, REPAIR)}
REPAIRS = {"repair", "repaired", "replacement", "replaced", "fix", "fixed", "recurrence", "breakdown"}
ENDINGS = {"end", "ended", "endofhistory", "endofwatch", "endofobservation", "retired", "retirement", "current", "stop"}
BEGINNINGS = {"start", "started", "begin", "beginning", "startofwatch", "startofobservation", "entry"}
_EVENTS |= dict.fromkeys(REPAIRS, REPAIR) | dict.fromkeys(ENDINGS, ENDS) | dict.fromkeys(BEGINNINGS, BEGINS)
_MOST_CODES = 30


def names_events(column: Column) -> bool:
    """Whether its words are those of repair histories, and not of lives."""
    codes = {code(cell) for cell in column.sample}
    return bool(codes & ENDINGS and (codes & REPAIRS or (codes & BEGINNINGS and codes <= _EVENTS.keys())))


def ending(events: Column, places: Values, times: Values) -> str | None:
    """Of a column's two values, the one that each system has once, at its last time."""
    cells = np.array([code(cell) for cell in events.cells[: places.size]])
    if len(values := np.unique(cells)) != 2:
        return None
    # The last system may go on beyond the rows that were looked at.
    whole = (np.arange(places.max() + 1) != places[-1]) | (places.size == len(events.cells))
    for value in values.tolist():
        once = np.all(np.bincount(places, cells == value)[whole] == 1)
        if once and np.all(_is_last(places, times)[cells == value]) and WORDS.get(value) != FAILED:
            return value
    return None


def _is_last(places: Values, times: Values) -> Values:
    last = np.full(places.max() + 1, -np.inf)
    np.maximum.at(last, places, np.nan_to_num(times))
    return times == last[places]


def _closing_codes(codes: Values, places: Values, times: Values) -> set[str]:
    """The codes that come only at a system's last time, if each system has just one such row."""
    closing = set(codes.tolist()) - set(codes[~_is_last(places, times)].tolist())
    closing = {text for text in closing if _EVENTS.get(text, ENDS) == ENDS}
    once = np.all(np.bincount(places, np.isin(codes, list(closing))) == 1)
    return closing if once and np.unique(codes).size <= _MOST_CODES else set()


class Events(NamedTuple):
    kinds: Values
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()


def _by_closing_codes(column: Column, codes: Values, closing: set[str]) -> Events:
    kinds = np.select([np.isin(codes, list(closing)), np.isin(codes, list(BEGINNINGS))], [ENDS, BEGINS], REPAIR)

    def shown(kind: int) -> list[str]:
        rows = np.flatnonzero(kinds == kind)
        return [quoted(column.cells[row]) for row in rows[np.sort(np.unique(codes[rows], return_index=True)[1])]]

    notes = [f"A watch ends at {', '.join(shown(ENDS))}."] if len(closing) > 1 else []
    caution = (
        f"Each of these codes is taken for a repair: {', '.join(shown(REPAIR))}. If that is right, give each as the"
        " option `failure`, and the others as `suspension`. If not, leave out the rows that are no repairs."
    )
    return Events(kinds, notes, [caution] if len(shown(REPAIR)) > 1 else [])


def events(roles: Roles, places: Values, times: Values, declared: bool, fates: Callable[[], Values]) -> Events:
    """What each row is. ``fates`` reads the status as for lives, with the options if any is ``declared``."""
    columns, cautions = [roles["status"]] if "status" in roles else roles.spare if roles.seeks_status else [], []
    for column in columns:
        codes = np.array([code(cell) for cell in column.cells])
        if declared and "status" in roles:
            if np.isin(codes, list(BEGINNINGS)).any():
                raise column.problem(np.argmax(np.isin(codes, list(BEGINNINGS))), "starts a watch: leave out `failure`")
            break
        if set(codes) <= _EVENTS.keys() and not declared:
            roles["status"] = column
            return Events(np.array([_EVENTS[text] for text in codes.tolist()]))
        lone = ending(column, places, times)
        closing = set() if declared else {lone} if lone else _closing_codes(codes, places, times)
        if closing and (lone or closing & _EVENTS.keys()):
            roles["status"] = column
            return _by_closing_codes(column, codes, closing)
        doubt = (
            f"{quoted(column.name)} may tell repairs from the ends of watches: give it as the option `status`, and name"
            " its codes with `failure` and `suspension`, or set `status` to none if every row is a repair"
        )
        if "status" not in roles and not declared and set(codes) & ENDINGS:
            raise ValueError(f"column {doubt}")
        if "status" not in roles and 0 < len(closing) <= places.max() and not column.is_numeric:
            cautions.append(f"Column {doubt}.")
    return Events(np.where(fates() == FAILED, REPAIR, ENDS), cautions=cautions)


def watched_since(time: Column, kinds: Values, places: Values, times: Values) -> Values:
    """For each row, the age of its system's latest row that begins a watch, or 0."""
    # At one age, a watch that is open ends before the next begins.
    order = np.lexsort((np.select([kinds == REPAIR, kinds == ENDS], [0, 1], 2), times, places))
    kinds, same = kinds[order], np.diff(places[order], prepend=-1) == 0
    is_open = same & (np.roll(kinds, 1) != ENDS)
    for wrong, text in (
        ((kinds == BEGINS) & is_open, "begins a watch, but the one before has no end"),
        ((kinds != BEGINS) & same & ~is_open, "comes after the end of a watch, and before the next one begins"),
    ):
        if wrong.any():
            raise time.problem(order[np.argmax(wrong)], text)
    latest = np.maximum.accumulate(np.where((kinds == BEGINS) | ~same, np.arange(order.size), 0))
    since = np.empty(order.size)
    since[order] = np.where(kinds[latest] == BEGINS, times[order][latest], 0.0)
    return since


def counts(column: Column, kinds: Values, mark: str) -> Values:
    found = whole_numbers(column._replace(cells=["" if x == "-" else x for x in column.cells]), mark, 0.0)
    column.require((kinds != REPAIR) | [cell != "" for cell in column.cells], "must count the row's repairs")
    column.require((kinds == REPAIR) | (found <= 1), "is in a row that is no repair: give repairs rows of their own")
    return found


def _of_each_system(values: Values, places: Values) -> Values | None:
    """The one value that each system has in all of its rows that are not blank. None if there is no such value."""
    own = np.full(places.max() + 1, np.nan)
    np.fmax.at(own, places, values)
    return own if not np.isnan(own).any() and np.all((values == own[places]) | np.isnan(values)) else None


def find_watch_columns(roles: Roles, places: Values, times: Values) -> list[Column]:
    """Give roles to the columns whose headings and values bound each watch. It returns those that may end one."""
    doubtful = []
    for column in [x for x in roles.spare if all(map(is_number, x.sample))]:
        values, heading = np.array(list(map(rough_number, column.cells))), known.plain(column.name)
        if heading in known.STARTS and roles.seeks("entry"):
            roles["entry"] = column
        elif roles.seeks("observed_until") and (ends := _of_each_system(values, places)) is not None:
            if heading in (*known.ENDS, *known.STOPS):
                roles["observed_until"] = column
            elif np.all(ends[places] >= times) and not known.says(known.SAYS_STRESS, column.name):
                doubtful.append(column)
        elif heading in (*known.ENDS, *known.STOPS) and roles.seeks("observed_until"):
            raise ValueError(
                f"column {listed([column])} may end each watch, but does not have one value for each system: give it as"
                " the option `time` if it holds the events, or as the option `ignore`"
            )
    return doubtful


def ends_of_watches(column: Column, kinds: Values, places: Values, times: Values, mark: str) -> tuple[Values, Values]:
    """From a column that gives each system's end: a row of each system that needs one more, and the age in that."""
    values = numbers(column, mark, np.inf, end=True)[0]
    if (ends := _of_each_system(np.where(values < np.inf, values, np.nan), places)) is None:
        raise ValueError(f"column {quoted(column.name)} must give one end for the watch of each system")
    column.require(ends[places] >= times, "ends the watch before the row's event")
    closed = (kinds == ENDS) & _is_last(places, times)
    column.require(~closed | (ends[places] == times), "is not the age at which the row ends the watch")
    last = np.lexsort((times, places))[np.cumsum(np.bincount(places)) - 1]
    open_ended = np.bincount(places, closed) == 0
    return last[open_ended], ends[open_ended]
