"""What a status cell says became of its unit."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import AnyArray
from jaxrel._core.record import quoted
from jaxrel._io.cells import Column

RUNNING, FAILED, LEFT, INTERVAL = range(4)

_FAILED = "f fail fails failed failure dead death died event broken broke exact observed uncensored"
_RUNNING = (
    "s c susp suspend suspended suspension censored rightcensored running survived survivor surviving alive"
    " working unfailed notfailed nofailure removed withdrawn runout pass passed ok"
)
WORDS = dict.fromkeys(_FAILED.split(), FAILED) | dict.fromkeys(_RUNNING.split(), RUNNING)
"""Those that mark a column as a status under any heading."""
WORDS |= {"leftcensored": LEFT, "intervalcensored": INTERVAL, "inservice": RUNNING, "stillrunning": RUNNING}
SIDES = {"left": LEFT, "right": RUNNING, "interval": INTERVAL}
_SHORT = {"l": LEFT, "lc": LEFT, "i": INTERVAL, "ic": INTERVAL, "r": RUNNING, "rc": RUNNING, "e": FAILED}
FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y"], True) | dict.fromkeys(["0", "false", "no", "n"], False)
_EACH = "say what it means with the option `failure`, `suspension` or `left_censored`"


class Coding(NamedTuple):
    one_means: bool | None
    """Whether 1 is a failure, or None if the heading does not tell."""
    surpyval: bool
    declared: dict[int, Any]
    """The user's values for each fate."""


def code(cell: Any) -> str:
    """A status cell without case, spaces or a full stop, and a number in its shortest form."""
    if isinstance(cell, float) or re.fullmatch(r"[+\-\u2212]?[0-9]+([.,][0-9]*)?([eE][+\-]?[0-9]+)?", cell):
        return f"{float(str(cell).replace(',', '.').replace(chr(0x2212), '-')):.15g}"
    return re.sub(r"[\s_]|(?<=[a-z])-|(?<=[a-z])\.$", "", cell.lower())


def _declared(coding: Coding) -> dict[str, int]:
    meanings: dict[str, int] = {}
    for fate, given in coding.declared.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            if meanings.setdefault(code(value if isinstance(value, str) else float(value)), fate) != fate:
                raise ValueError(f"the status {quoted(value)} is given two meanings")
    return meanings


def _sides(present: set[str], coding: Coding, declared: dict[str, int]) -> dict[str, int]:
    """The codes for kinds of censoring. Alone, "left" may be a unit that left the test, and "right" a side."""
    if coding.surpyval:
        return {"-1": LEFT, "2": INTERVAL}
    found = {text: fate for text, fate in WORDS.items() if fate in (LEFT, INTERVAL)}
    if declared.get("right") == FAILED:
        return found
    if present & {"right", "interval", "exact"} or RUNNING in map(WORDS.get, present):
        found |= SIDES
    if present & {"r", "rc", "lc", "ic"} and present <= {*_SHORT, "f"} and not declared:
        found |= _SHORT
    return found


def fates(column: Column, coding: Coding) -> tuple[AnyArray, list[str]]:
    """Each row's fate, and any cautions."""
    codes = {cell: code(cell) for cell in dict.fromkeys(column.cells)}
    present, declared, cautions = set(codes.values()), _declared(coding), []
    sides, failing = _sides(present, coding, declared), {text for text, fate in declared.items() if fate == FAILED}
    doubtful = (present & {"-1", "left"}) - sides.keys() - (declared.keys() - failing)
    if "left" in failing and "right" in failing:
        doubtful.discard("left")
    if failing and "-1" in doubtful and present <= {"1", "-1"} and len(failing) == 1:
        doubtful.remove("-1")
        meaning = "a failure at that time" if "-1" in failing else "a suspension"
        cautions.append(
            f"A status of -1 is read as {meaning}. If it is left-censored, give the option `left_censored`."
        )
    column.require(
        [codes[cell] not in doubtful for cell in column.cells] if doubtful else True,
        "may mean left-censored, or still running: give it as the option `left_censored` or `suspension`",
    )

    if failing:
        others = [t for t in dict.fromkeys(codes.values()) if t and t not in declared | sides and WORDS.get(t, FAILED)]
        if others and not present & failing and not failing <= FLAGS.keys() | WORDS.keys():
            given = quoted(coding.declared[FAILED])
            raise ValueError(f"the option `failure` is {given}, which is nowhere in column {quoted(column.name)}")
        # One value is left over to mean a suspension, unless those were named too.
        unknown = others if RUNNING in declared.values() else others[1:]
        meanings = dict.fromkeys(present - {""} - set(unknown), RUNNING)
        advice = f"is a third status: {_EACH}"
    else:
        meanings = dict(WORDS)
        if coding.one_means is not None:
            meanings |= {text: int(flag == coding.one_means) for text, flag in FLAGS.items()}
        # Beside T, or alone under a heading such as "failed", F is or may be "false".
        if "t" in present or (present == {"f"} and coding.one_means and code(column.name) != "status"):
            del meanings["f"]
            meanings |= {"f": int(not coding.one_means)} if "t" in present and coding.one_means is not None else {}
        advice = f"does not say whether the unit failed: {_EACH}"
        if all(text.isdigit() for text in present):
            advice += ". If the column counts failures, give it as `count`, and set `status` to none"
    # A failure that is said to be left-censored or in an interval stays so.
    meanings |= sides | {text: fate for text, fate in declared.items() if fate != FAILED or not sides.get(text)}
    known = {cell: meanings.get(text, -1) for cell, text in codes.items()}
    found = np.fromiter(map(known.__getitem__, column.cells), int, len(column.cells))
    column.require(found >= 0, advice)
    if declared and not failing and not present & declared.keys():
        option = "suspension" if RUNNING in coding.declared else "left_censored"
        cautions.append(f"The option `{option}` has no bearing, since no row of {quoted(column.name)} has that status.")
    return found, cautions
