"""Which row holds the headings, and what each column is."""

import re
from collections.abc import Sequence
from typing import Any

from jaxrel._io.cells import FLAGS, WORDS, Column, code, is_number
from jaxrel._io.sources import Row
from jaxrel._numerics.record import quoted

_UNITS = "h hr hrs hour hours min mins minutes s sec seconds day days weeks months years cycles km miles"
_ONE_FAILS = "status,event,failed,failure,failures,fail,observed,event observed,is failed,dead,death,delta"
_ONE_RUNS = "censored,is censored,right censored,suspended,is suspended,suspension,survived"
_HEADINGS = {
    "time": "time,times,life,lifetime,age,duration,ttf,time to failure,failure time,failure times,survival time,"
    "hours,minutes,days,months,years,cycles,miles,mileage,km,cycles to failure,hours to failure",
    "status": f"{_ONE_FAILS},{_ONE_RUNS},censor,cens,censoring,state,f s,outcome",
    "count": "count,counts,quantity,qty,freq,frequency,number of units,number in state",
    "lower": "lower,left,xl,from,lower bound,lower limit,lower time,time lower,last inspected",
    "upper": "upper,right,xr,to,upper bound,upper limit,upper time,time upper",
    "removals": "removals,removed,removal,withdrawn,withdrawals",
    "entry": "entry,entry time,entry age,tl,truncation,left truncation",
}
ROLES = tuple(_HEADINGS)
_STRONG = {heading: role for role, headings in _HEADINGS.items() for heading in headings.split(",")}
_WEAK = {"t": "time", "x": "time", "n": "count", "c": "status", "r": "removals"}
"""Used only where no clearer heading has the role."""


def plain(heading: Any) -> str:
    """A heading without case, punctuation or unit."""
    words = re.findall(r"[^\W_]+", re.sub(r"\(.*\)|\[.*\]", " ", str(heading).lower()))
    if len(words) > 1 and words[-1] in _UNITS.split() and words != ["f", "s"]:
        words = words[:-2] if words[-2] == "in" else words[:-1]
    return " ".join(words)


def one_means_failure(heading: str, headings: Sequence[str]) -> bool | None:
    """None where the heading does not settle it, or carries a legend of its own, such as "status (0 = failed)"."""
    if re.search("[0-9]", heading):
        return None
    if plain(heading) in _ONE_FAILS.split(","):
        return True
    surpyval = plain(heading) == "c" and "x" in map(plain, headings)
    return False if surpyval or plain(heading) in _ONE_RUNS.split(",") else None


def _known(cells: Sequence[Any], named: Sequence[str]) -> int:
    if any(map(is_number, cells)):
        return 0
    return sum(plain(cell) in _STRONG or plain(cell) in _WEAK or cell.lower() in named for cell in cells)


def score(rows: list[Row], named: Sequence[str]) -> int:
    return max((_known(cells, named) for _, cells in rows[:60]), default=0)


def _is_data(cells: Sequence[Any]) -> bool:
    """Whether a row could be an observation, perhaps with a mistyped number."""
    filled = [cell for cell in cells if cell != ""]
    numeric = [
        is_number(cell) or bool(re.fullmatch(r"[<~]?[0-9.,]+\S{0,3}( \w{1,5})?|(?i:nan|n/?a|inf|#\S+[!?a])", cell))
        for cell in filled
    ]
    return any(numeric) and all(number or code(cell) in WORDS for number, cell in zip(numeric, filled, strict=True))


def holds_units(cells: Sequence[Any]) -> bool:
    """Whether a row under the headings only gives their units, such as ``(h)``."""
    filled = [str(cell).lower() for cell in cells if cell not in ("", "-")]
    known = [*_UNITS.split(), "unit", "units"]
    return bool(filled) and all(cell in known or re.fullmatch(r"[(\[][^0-9]*[)\]]", cell) for cell in filled)


def split(rows: list[Row], named: Sequence[str]) -> tuple[list[Row], list[str] | None, list[Row]]:
    """The rows above the headings, the headings if there are any, and the body."""
    start = next((i for i, (_, cells) in enumerate(rows[:60]) if _is_data(cells)), min(len(rows), 60))
    scores = [_known(cells, named) for _, cells in rows[:start]]
    if any(scores):
        at = max(range(start), key=lambda i: (scores[i], i))
    else:
        at = next((i for i, (_, cells) in enumerate(rows[:60]) if any(map(is_number, cells))), start)
        at = min(at, start) - 1
    if at < 0:
        return [], None, rows
    return rows[:at], [str(cell) for cell in rows[at][1]], rows[at + 1 :]


def columns_of(headings: list[str] | None, body: list[Row]) -> list[Column]:
    width = len(headings) if headings else max(len(cells) for _, cells in body)
    for number, cells in body:
        if len(cells) > width and any(cell != "" for cell in cells[width:]):
            raise ValueError(
                f"row {number} has more cells than the {width} headings: see the options `delimiter` and `decimal`"
            )
    numbers = [number for number, _ in body]
    names = [(headings[i] if headings else "") or str(i + 1) for i in range(width)]
    return [
        Column(name, [cells[i] if i < len(cells) else "" for _, cells in body], numbers) for i, name in enumerate(names)
    ]


def _choose(columns: list[Column], role: str, choice: Any) -> Column:
    for same in (
        lambda name: name == str(choice),
        lambda name: name.lower() == str(choice).lower(),
        lambda name: plain(name) == plain(choice),
    ):
        if len(found := [column for column in columns if same(column.name)]) == 1:
            return found[0]
    if str(choice).isdecimal() and 1 <= int(choice) <= len(columns):
        return columns[int(choice) - 1]
    raise ValueError(
        f"the option `{role}` is {quoted(choice)}, but the columns are {_listed(columns)}: give one name or number"
    )


def _listed(columns: list[Column]) -> str:
    return ", ".join(repr(column.name[:40]) for column in columns[:20])


def assign(columns: list[Column], chosen: dict[str, Any], headed: bool) -> tuple[dict[str, Column], list[Column]]:
    """The column for each role, and the unused ones. An option of ``"none"`` says that no column has its role."""
    roles = {role: _choose(columns, role, choice) for role, choice in chosen.items() if choice != "none"}
    if len({id(column) for column in roles.values()}) < len(roles):
        raise ValueError("two options name the same column")
    closed = set(chosen) | ({"lower", "upper"} if "time" in roles else {"time"} if "lower" in roles else set())

    def spare() -> list[Column]:
        taken = [id(column) for column in roles.values()]
        return [column for column in columns if id(column) not in taken and any(cell != "" for cell in column.cells)]

    for table in (_STRONG, _WEAK):
        for role in (role for role in ROLES if role not in closed and role not in roles):
            found = [c for c in columns if table.get(plain(c.name)) == role and all(c is not r for r in roles.values())]
            if len(found) > 1:
                raise ValueError(
                    f"the columns {_listed(found)} could each be the {role}: choose one with the option `{role}`"
                )
            if found and not (table is _WEAK and role == "time" and "lower" in roles):
                roles[role] = found[0]

    numeric = [column for column in spare() if 2 * sum(map(is_number, column.cells[:200])) >= len(column.cells[:200])]
    if not roles.keys() & {"time", "lower", "upper"}:
        if len(numeric) != 1 and len(spare()) != 1:
            what = (
                f"the columns are {_listed(columns)}" if headed else f"there are {len(columns)} columns and no headings"
            )
            raise ValueError(
                f"{what}, so the times are unclear: give the options `time`, `status` and `count`, or `lower` and"
                " `upper`, by name or number (or `decimal`, if the commas are decimal marks)"
            )
        roles["time"] = (numeric or spare())[0]
    if ("lower" in roles) != ("upper" in roles) or ("time" in roles and "lower" in roles):
        raise ValueError(
            "the data need a time column, or a lower and an upper one: choose with the options of those names"
        )

    if "time" in roles and "status" not in roles and "status" not in chosen:
        # A status column under an unknown heading must not pass for an extra one, or every row would be a failure.
        for column in spare():
            codes = {code(cell) for cell in set(column.cells)} - {""}
            if codes <= WORDS.keys() and {WORDS[text] for text in codes} == {True, False} and "status" not in roles:
                roles["status"] = column
            elif codes <= FLAGS.keys() | {"2", "-1"} or any(text in WORDS for text in codes):
                raise ValueError(
                    f"column {quoted(column.name)} may say which units failed: give it as the option `status`, with"
                    " `failure` for its failure value, or set `status` to none if every row is a failure"
                )
    if (
        not headed
        and (left := [column for column in numeric if all(column is not used for used in roles.values())])
        and not chosen
    ):
        raise ValueError(f"there are no headings, so column {left[0].name} is unclear: give the option `time`")
    return roles, spare()
