"""Tables whose rows are not plain lives, told by their values: truncation, readouts, repairs and wear."""

import itertools

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.record import quoted
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, is_number, numbers, rough_number, whole_numbers
from jaxrel._io.histories import ending, names_events
from jaxrel._io.roles import Roles, names_rows
from jaxrel._io.statuses import code

_ENOUGH = 5000
"""Rows in which a pattern is looked for."""


def rough(column: Column) -> Values:
    """Its first values, with NaN for what is no number."""
    return np.array([rough_number(x.rstrip("+") if isinstance(x, str) else x) for x in column.cells[:_ENOUGH]])


def settle(roles: Roles) -> None:
    """Give further roles where the headings and the values agree. Where only the values suggest one, refuse."""
    if "system" in roles and "start" in roles:
        roles.update(entry=roles.pop("start"), time=roles.pop("end"))
    if (time := roles.get("time")) is None or not (roles.spare or roles.keys() & {"system", "entry"}):
        return
    times = rough(time)
    _truncation(roles, times)
    if roles.seeks("at_risk") and "system" not in roles and not roles.is_chosen("system"):
        _readouts(roles, times)
    # Beside a count or a truncation time, only the words for events show that the rows are not lives.
    worded = any(map(names_events, (*roles.spare, *filter(None, [roles.get("status")]))))
    may_be_histories = worded or not roles.keys() & {"count", "entry", "observed_until"}
    if may_be_histories and roles.seeks("system") and "at_risk" not in roles:
        _histories(roles, times)


def truncation_side(values: Values, times: Values) -> str | None:
    """The role that a column could have, if it bounds every row's time on one side."""
    known = ~np.isnan(values) & ~np.isnan(times)
    values, times = values[known], times[known]
    if np.all(values == times) or np.any(values < 0):
        return None
    return "entry" if np.all(values <= times) else "observed_until" if np.all(values >= times) else None


def _truncation(roles: Roles, times: Values) -> None:
    """A column of Left or Right beside a truncation time is its side, and no status."""
    sides = [x for x in roles.spare if {code(cell) for cell in x.sample} in ({"left"}, {"right"}) and x.sample]
    side = {"left": "entry", "right": "observed_until"}[code(sides[0].sample[0])] if len(sides) == 1 else None
    # A heading such as "truncation" does not say on which side.
    if "entry" in roles and not roles.is_chosen("entry") and known.says(known.SAYS_TRUNCATION, roles["entry"].name):
        del roles["entry"]
    for column in (x for x in roles.spare if all(map(is_number, x.sample))):
        role, named = truncation_side(rough(column), times), known.says(known.SAYS_TRUNCATION, column.name)
        if named and role and roles.seeks(role) and side in (None, role):
            roles[role] = column
        elif named and not role and roles.seeks("entry"):
            roles["entry"] = column
        elif role and role == side and roles.seeks(role):
            raise ValueError(
                f"column {quoted(column.name)} looks like a truncation time: give it as the option `{role}`"
            )
    if side in roles:
        roles["truncation side"] = sides[0]


def _shrinks(size: Values, failures: Values, times: Values) -> bool:
    """Whether most rows are followed by a later one, whose size is less by at least the failures."""
    follows = np.diff(times) > 0
    return bool(2 * follows.sum() >= times.size - 1 and np.all((size[1:] <= (size - failures)[:-1])[follows]))


def failures_beside(sample: Column, roles: Roles, times: Values) -> Column | None:
    """If this column could be the units on test before each readout, the spare one that would count the failures."""
    if not roles.seeks("at_risk") or np.any((size := rough(sample)) % 1 != 0):
        return None
    for column in (x for x in roles.spare if x is not sample):
        failures = rough(column)
        if np.all((failures % 1 == 0) & (failures >= 0) & (failures <= size)) and _shrinks(size, failures, times):
            return column
    return None


def _readouts(roles: Roles, times: Values) -> None:
    movable = [roles[role] for role in ("status", "count") if role in roles]
    whole = [(x, values) for x in (*roles.spare, *movable) if np.all((values := rough(x)) % 1 == 0)]
    for (found, failures), (sample, size) in itertools.permutations(whole, 2):
        named = known.says(known.SAYS_ON_TEST, sample.name)
        has_role = any(found is column for column in movable)
        is_serial = not has_role and names_rows(found)
        if failures.min() < 0 or np.any(failures > size) or sample is roles.get("status") or is_serial:
            continue
        shrinks = _shrinks(size, failures, times)
        plain = shrinks and times.size > 2 and failures.max() > 1 and not _counts_down(size)
        if named and shrinks and (found is roles.get("count") or not roles.is_chosen("count")):
            if roles.get("status") is found:
                del roles["status"]
            roles.update(count=found, at_risk=sample)
            return
        if plain or (shrinks and known.says(known.SAYS_AT_RISK, sample.name) and failures.max() > 1):
            raise ValueError(
                f"this looks like a table of readouts, with the failures found at each and the units on test before it:"
                f" give {quoted(found.name)} as the option `count` and {quoted(sample.name)} as the option `at_risk`"
            )
        may_count = has_role or ("status" not in roles and not known.says(known.SAYS_STRESS, found.name))
        if named and may_count and failures.max() > 1 and np.any(failures < size):
            raise ValueError(
                f"{quoted(sample.name)} does not fall by {quoted(found.name)} from one readout to the next, so the rows"
                f" may be separate samples or running totals. If each sample was inspected once, give"
                f" {quoted(sample.name)} as the option `inspected`. If that column does not matter, give it as the"
                " option `ignore`"
            )


def _counts_down(values: Values) -> bool:
    return bool(np.all(np.diff(values) == -1))


def _histories(roles: Roles, times: Values) -> None:
    for column in roles.spare:
        labels, places = np.unique(np.array(column.cells[:_ENOUGH], str), return_inverse=True)
        if labels.size == places.size or not all(isinstance(x, str) or x % 1 == 0 for x in column.sample):
            continue
        others = [x for x in (*roles.spare, roles.get("status")) if x is not None and x is not column]
        thing = known.says(known.SAYS_THING, column.name) or known.says(known.SAYS_SERIAL, column.name)
        for events in others:
            if names_events(events):
                if ending(events, places, times) is not None or thing:
                    roles.update(system=column, status=events)
                    return
            elif (
                labels.size >= 3 - thing - (known.plain(column.name) == "system")
                and ending(events, places, times) is not None
            ):
                raise ValueError(
                    f"each value of {quoted(column.name)} has one last row that differs in {quoted(events.name)}, so"
                    " these look like repair histories: give that column as the option `system`"
                )
        pairs, distinct = np.unique(np.column_stack([places, times]), axis=0), np.unique(times).size
        measured = [x for x in others if x.is_numeric and len(set(x.sample)) > max(distinct, labels.size, 4)]
        shared = len(pairs) == places.size and 2 * distinct <= places.size and "status" not in roles
        if shared and len(measured := [x for x in measured if not names_rows(x)]) == 1:
            raise ValueError(
                f"each value of {quoted(column.name)} is seen at the same times, so these look like readings of wear:"
                f" give it as the option `system`, and {quoted(measured[0].name)} as the option `value`"
            )


def readouts(roles: Roles, mark: str) -> tuple[Values, Values, Values, Values]:
    """Each readout's interval, its failures and the units withdrawn after it. A time that falls starts a new sample."""
    if "count" not in roles:
        if roles.is_chosen("status") or "status" not in roles:
            raise ValueError("the option `at_risk` needs the failures found at each readout, as the option `count`")
        roles["count"] = roles.pop("status")
    time, size = numbers(roles["time"], mark)[0], whole_numbers(roles["at_risk"], mark, None)
    failures, follows = whole_numbers(roles["count"], mark, 0.0), np.append(np.diff(time) > 0, False)
    for column in (*roles.covariates.values(), *(roles[role] for role in ("group", "lot") if role in roles)):
        follows[:-1] &= np.array(column.cells[1:], object) == np.array(column.cells[:-1], object)
    withdrawn = size - failures - np.roll(size, -1) * follows
    roles["count"].require(failures <= size, "is more than the units on test")
    roles["at_risk"].require(np.roll(withdrawn >= 0, 1), "is more than the readout before it left on test")
    return np.roll(time * follows, 1), time, failures, withdrawn
