"""Life data from a file or a frame."""

import io
import itertools
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel._core.arrays import Values
from jaxrel._core.checks import check_choice
from jaxrel._core.garbage import without_collecting
from jaxrel._core.record import as_scalar, quoted
from jaxrel._core.status import warn
from jaxrel._data.life_data import LifeData
from jaxrel._data.rows import Rows
from jaxrel._io import dates, holes, layout, sales, shapes, sources, spare, structures, warranty
from jaxrel._io import headings as known
from jaxrel._io.cells import Column, decimal_mark, is_missing
from jaxrel._io.records import Records, Settings, two_lists
from jaxrel._io.roles import ROLES, Roles, choose, holds_durations, names_rows
from jaxrel._io.sources import Duration, Grid, Row
from jaxrel._io.statuses import FAILED, LEFT, RUNNING
from jaxrel._io.workbooks import from_workbook, sheet_names

SETTINGS = (
    *("failure", "suspension", "left_censored", "covariates", "until", "unit", "date_order", "returns", "hidden"),
    *("sheet", "encoding", "delimiter", "decimal", "ignore", "blanks", "warranty", "cumulative", "sales", "times"),
)
CHOICES = {
    "unit": tuple(dates.SECONDS),
    "date_order": dates.ORDERS,
    "returns": ("interval", "exact"),
    "hidden": ("keep", "skip"),
    "blanks": ("skip", "zero"),
    "cumulative": ("yes", "no"),
    "times": ("ages", "gaps"),
}
_CODES = ("failure", "suspension", "left_censored")
_ENDED = ("right", "entry")
_LABELS = ("status", "group", "cause", "in_service", "lot", "system", "truncation side")


class Reading(NamedTuple):
    data: Any
    notes: Sequence[str] = ()
    """How the file was understood, and what was left out."""
    cautions: Sequence[str] = ()
    headings: dict[str, str] = {}  # noqa: RUF012
    """Each covariate's heading in the file."""
    unit: str | None = None
    """Of time, if the file says."""
    warranty: float | None = None
    calendar: Rows | None = None
    """How long before the end of the records each failure came, if the file says."""


def read(
    source: Any,
    *,
    time: str | int | None = None,
    status: str | int | None = None,
    count: str | int | None = None,
    lower: str | int | None = None,
    upper: str | int | None = None,
    removals: str | int | None = None,
    entry: str | int | None = None,
    failure: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    suspension: object = None,
    left_censored: object = None,
    weight: str | int | None = None,
    group: str | int | None = None,
    cause: str | int | None = None,
    covariates: Sequence[str] | None = None,
    in_service: str | int | None = None,
    out_of_service: str | int | None = None,
    until: Any = None,
    unit: str | None = None,
    date_order: str | None = None,
    returns: str | None = None,
    hidden: str | None = None,
    ignore: str | Sequence[str] | None = None,
    blanks: str | None = None,
    lot: str | int | None = None,
    observed_until: str | int | None = None,
    at_risk: str | int | None = None,
    system: str | int | None = None,
    value: str | int | None = None,
    times: str | None = None,
    warranty: float | None = None,
    cumulative: bool | str | None = None,
    sales: Any = None,
    inspected: str | int | None = None,
    cost: str | int | None = None,
) -> Any:
    """Read `LifeData`, or `Repairs` or `Readings` if the rows belong to systems.

    Anything ambiguous is refused, with the option that settles it. A column, a sheet or a blank that could change the
    answer is used, or gets a warning until an option settles it.

    Parameters
    ----------
    source : a path or open file of CSV, TSV, xlsx or xls; ``"-"`` for standard input; a pandas frame
        or series; or ``scipy.stats.CensoredData``.
    time, status, count, lower, upper, removals, entry : that column's heading, its number counting
        from 1, or ``"none"``. By default found from the headings.
    failure, suspension, left_censored : the status value, or list of values, that means this.
    sheet : a workbook's sheet, by name.
    encoding, delimiter, decimal : by default found from the file.
    weight, group, cause : a column, which is used only if it is named here.
    covariates : a list of such columns.
    in_service, out_of_service : the two columns of dates. By default found from the headings.
    until : the date up to which units with no end date ran.
    unit : for dates and durations: ``"days"`` by default, or seconds, minutes, hours, weeks, months or years.
    date_order : ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the cells do not settle it.
    returns : in a warranty chart, ``"interval"`` by default, or ``"exact"`` for a failure at the end of its period.
    hidden : ``"keep"`` or ``"skip"`` a workbook's hidden rows. By default they are kept, with a warning.
    ignore : a column, or a list of columns or sheets, that is known not to matter.
    blanks : ``"skip"`` leaves out the rows with a blank covariate, group, lot or reading. ``"zero"`` says that a
        chart's blank cells are periods with no return.
    lot : the column of lots, which becomes the covariate ``"lot"``.
    observed_until : the column of ages by which a unit had to fail to be in the file, or at which each system's
        watch ended.
    at_risk : in a table of readouts, the column of units on test before each. ``count`` is then the failures found.
    system, value : the column that says whose repair history a row is part of, and for readings the measurement.
        ``value="all"`` says that each column but the time holds one unit's readings, and ``system="none"`` that each
        reading is of another unit.
    times : in repair histories, ``"ages"`` or the ``"gaps"`` between events.
    warranty : the age after which failures are not recorded, so that older units count as running only until then. A
        chart's blanks may show it.
    cumulative : whether a chart holds running totals.
    sales : a table of shipments, as a source or the name of a sheet. ``source`` is then the table of returns.
    inspected : the column of the sizes of samples that were each inspected once. ``count`` is then the failures found.
    cost : in repair histories, the column of each row's cost.

    Examples
    --------
    >>> import io
    >>> read(io.StringIO("Hours;State\\n12,5;F\\n40;S"))
    LifeData(1 failure, 1 suspension)
    """
    given = locals()
    reading = read_with_notes(source, {name: given[name] for name in (*ROLES, *SETTINGS)})
    for caution in reading.cautions:
        warn(caution)
    return reading.data


@without_collecting()
def read_with_notes(source: Any, options: dict[str, Any]) -> Reading:
    options = {name: value for name, value in options.items() if value is not None}
    if options.get("decimal") not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {quoted(options['decimal'])}")
    if isinstance(options.get("cumulative"), bool):
        options["cumulative"] = "yes" if options["cumulative"] else "no"
    if "warranty" in options and not as_scalar(options["warranty"], "warranty") > 0:
        raise ValueError(f"the option `warranty` must be a positive time, not {quoted(options['warranty'])}")
    for name in options.keys() & CHOICES.keys():
        check_choice(options[name], name, CHOICES[name])
    stats = sys.modules.get("scipy.stats")
    if stats and isinstance(source, stats.CensoredData):
        source = _from_scipy(source)
    if isinstance(source, LifeData):
        idle = _without_bearing(options, {*ROLES, *SETTINGS} - {"warranty"}, "these data are not a table to be read")
        return _under_warranty(Reading(source, cautions=idle), options.get("warranty"))
    return _Reader(source, options).reading()


def _without_bearing(options: Mapping[str, object], names: Iterable[str], reason: str) -> list[str]:
    return [f"The option `{name}` has no bearing, since {reason}." for name in sorted(options.keys() & set(names))]


def _under_warranty(reading: Reading, age: float | None) -> Reading:
    """A unit that is older than the warranty is known to have lasted only until then."""
    if age is None:
        return reading
    if not isinstance(data := reading.data, LifeData):
        idle = _without_bearing({"warranty": age}, ["warranty"], f"these data are {data.description}")
        return reading._replace(cautions=[*reading.cautions, *idle])
    reading = reading._replace(warranty=age)
    if late := data.exact.count @ (data.exact.time > age) + data.lower.count @ (data.lower.time >= age):
        caution = (
            f"Failures after the warranty are on record: {late:g}. So every unit is taken to have been watched for its"
            " whole time. If some were not, end their times at the warranty."
        )
        return reading._replace(cautions=[*reading.cautions, caution])
    if not (older := data.right.count @ (data.right.time > age)):
        return reading
    ended = {kind: Rows(np.minimum(getattr(data, kind).time, age), getattr(data, kind).count) for kind in _ENDED}
    note = f"Units that are older than the warranty, and so count as running only to its end: {older:g}."
    return reading._replace(data=data._replace(**ended), notes=[*reading.notes, note])


class _Reader:
    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        covariates = options.get("covariates", [])
        self.options, self.covariates = options, [covariates] if isinstance(covariates, str) else list(covariates)
        self.chosen = {role: options[role] for role in ROLES if role in options}
        self.named = [str(choice).lower() for choice in (*self.chosen.values(), *self.covariates)]
        self.notes: list[str] = []
        self.cautions: list[str] = []
        ignored = options.get("ignore", [])
        self.ignored = [ignored] if isinstance(ignored, str | int) else list(ignored)
        self._workbook: bytes | None = None
        self.grid = self._load(source, options.get("sheet"))
        self.notes += self.grid.notes
        self.cautions += self.grid.cautions

    def _load(self, source: Any, sheet: str | None) -> Grid:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(source, pandas.DataFrame | pandas.Series):
            return sources.from_frame(source)
        raw = sources.contents(source)

        def score(rows: list[Row]) -> int:
            return layout.score(rows, self.named)

        if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            self._workbook, others = raw, [*self.ignored, self.options.get("sales")]
            return from_workbook(raw, sheet, score, [name.lower() for name in others if isinstance(name, str)])
        if sheet is not None:
            raise ValueError("the option `sheet` is given, but this is not a workbook")
        text = sources.decode(raw, self.options.get("encoding"))
        return sources.from_text(text, self.options.get("delimiter"), self.options.get("decimal"), score)

    def reading(self) -> Reading:
        if "sales" in self.options:
            return self._sales_and_returns()
        plain = self.chosen.keys() & {"time", "lower", "in_service"}
        rows = _upright(self.grid.rows if plain else warranty.upright(self.grid.rows))
        chart = None if plain else warranty.find(rows)
        above, headings, body = (
            (rows[: chart[0]], rows[chart[0]], rows[chart[0] + 1 :]) if chart else layout.split(rows, self.named)
        )
        self.notes += [f"Row {number}, above the headings, is not data." for number, _ in above]
        holes.check_headings(self.grid.holes, headings)
        self._first = (headings[0] + 1 if headings and isinstance(headings[0], int) else 1) if self.grid.holes else 0
        if headings and body and layout.holds_units(body[0][1]):
            self.notes.append(f"Row {body.pop(0)[0]} gives units.")
        if not (shown := self._without_hidden(body)):
            raise ValueError("there are no rows of data")
        columns, totals = layout.without_totals(layout.columns_of(headings, shown))
        self.notes += totals
        self._skipped = {number for number, _ in body} - set(columns[0].rows) if self.grid.holes else set()
        columns = self._without_ignored(columns)
        if chart and headings:
            title = " ".join(str(cell) for _, cells in (*above, headings) for cell in cells)
            return self._chart(
                headings, columns, chart[1], bool(re.search("(?i)(?<!non-)(?<!not )cumul|to date|running total", title))
            )
        self._refuse_unused(["returns", "cumulative"], "this is not a warranty chart")
        if self.options.get("blanks") == "zero":
            self._without_bearing(["blanks"], "this is not a warranty chart")
        return _under_warranty(self._table(headings, self._reshaped(columns)), self.options.get("warranty"))

    def _reshaped(self, columns: list[Column]) -> list[Column]:
        """With a row for each record."""
        for shape in shapes.SHAPES:
            if found := shape(shapes.Table(columns, self.chosen), self.options):
                holes.check_saved(self.grid.holes, [column.place for column in columns], self._first, self._skipped)
                for column in columns:
                    holes.unmerged(self.grid.holes, column, False)
                self.grid = self.grid._replace(holes=())
                columns, self.chosen = found.table
                self.notes.append(found.note)
        return columns

    def _without_ignored(self, columns: list[Column]) -> list[Column]:
        """An ignored column is left empty and without a heading, so that the others keep their numbers."""
        sheets = sheet_names(self._workbook) if self._workbook and self.ignored else ()
        places = {choose(columns, "ignore", name).place for name in self.ignored if str(name).lower() not in sheets}
        self.notes += [f"Column {quoted(columns[place].name)} is ignored." for place in sorted(places)]
        blank = [""] * len(columns[0].cells) if places else []
        return [x._replace(name=str(x.place + 1), cells=list(blank)) if x.place in places else x for x in columns]

    def _returns(self, cumulative: bool = False) -> warranty.Options:
        options = self.options
        said = options["cumulative"] == "yes" if "cumulative" in options else cumulative or None
        exact, zero = options.get("returns") == "exact", options.get("blanks") == "zero"
        return warranty.Options(exact, options.get("warranty"), said, zero)

    def _from_chart(self, chart: warranty.Chart) -> Reading:
        notes, cautions = chart.notes + self.notes, self.cautions + chart.cautions
        return Reading(chart.data, notes, cautions, {}, chart.unit, chart.warranty, chart.calendar)

    def _sales_and_returns(self) -> Reading:
        self._refuse_unused(
            [*set(ROLES) - {"count", "cause"}, "covariates", "cumulative"], "these are sales and returns"
        )
        given, book = self.options["sales"], self._workbook
        on_sheet = book and isinstance(given, str) and given.lower() in sheet_names(book)
        grids = self.grid, self._load(io.BytesIO(book or b""), given) if on_sheet else self._load(given, None)
        tables = []
        for grid in grids:
            if len(grid.rows) < 2:
                raise ValueError("there are no rows of data")
            start = next((i for i, (_, cells) in enumerate(grid.rows) if sum(x != "" for x in cells) > 1), 0)
            tables.append(layout.without_totals(layout.columns_of(grid.rows[start], grid.rows[start + 1 :]))[0])
        returns = self._without_ignored(tables[0])
        mark = self._mark([column for column in (*returns, *tables[1]) if column.is_numeric])
        return self._from_chart(sales.read(returns, tables[1], mark, self._returns(), self.options))

    def _without_hidden(self, body: list[Row]) -> list[Row]:
        hidden, choice = set(self.grid.hidden), self.options.get("hidden")
        if not (found := [number for number, _ in body if number in hidden] if hidden else []):
            return body
        which = f"{len(found)} hidden or filtered rows, from row {found[0]} on, are"
        if choice == "skip":
            self.notes.append(f"{which} left out.")
            return [row for row in body if row[0] not in hidden]
        (self.notes if choice else self.cautions).append(
            f"{which} included. The option `hidden` can skip or keep them."
        )
        return body

    def _refuse_unused(self, names: list[str], reason: str) -> None:
        for name in filter(self.options.__contains__, names):
            raise ValueError(f"the option `{name}` is given, but {reason}")

    def _without_bearing(self, names: list[str], reason: str) -> None:
        self.cautions += _without_bearing(self.options, names, reason)

    def _mark(self, columns: list[Column]) -> str:
        return self.options.get("decimal") or decimal_mark(columns, self.grid.delimiter)

    def _chart(self, headings: Row, columns: list[Column], shipped: int, says_cumulative: bool) -> Reading:
        unused = [*ROLES, "failure", "suspension", "left_censored", "covariates", "until", "unit"]
        self._refuse_unused(unused, "this is a warranty chart")
        self._without_bearing(["times", "date_order"], "this is a warranty chart")
        counts = [column for column in columns[shipped:] if column.place == shipped or warranty.is_period(column.name)]
        holes.check_saved(self.grid.holes, [column.place for column in counts], self._first, self._skipped)
        for column in counts:
            holes.unmerged(self.grid.holes, column, False)
        options = self._returns(says_cumulative)
        return self._from_chart(warranty.read(headings[1], columns, shipped, self._mark(counts), options))

    def _without_blanks(self, columns: list[Column], roles: Roles) -> list[Column]:
        """Without the rows that lack a covariate, a group, a lot or a reading, if the options allow that."""
        kept = np.ones(len(columns[0].cells), bool)
        for column in (
            *roles.covariates.values(),
            *(roles[role] for role in ("group", "lot", "value") if role in roles),
        ):
            is_value = column is roles.get("value")
            holes.unmerged(self.grid.holes, column, not is_value)
            absent = {x for x in set(column.cells) if x == "" or (is_missing(x) and (column.is_numeric or is_value))}
            given = [cell not in absent for cell in column.cells] if absent else True
            if self.options.get("blanks") != "skip":
                column.require(
                    given, "needs a value or a label: set the option `blanks` to skip, to leave out such rows"
                )
            kept &= given
        if kept.all():
            return columns
        if not kept.any():
            raise ValueError("every row has a blank covariate or reading")
        self.notes.append(
            f"Rows that are left out for a blank: {np.sum(~kept)}, from row {columns[0].rows[kept.argmin()]} on."
        )
        rows = list(itertools.compress(columns[0].rows, kept))
        return [x._replace(cells=list(itertools.compress(x.cells, kept)), rows=rows) for x in columns]

    def _table(self, headings: Row | None, columns: list[Column]) -> Reading:
        options, roles = self.options, Roles(columns, self.chosen, self.covariates, headings is not None)
        self._check_cells(headings, columns, roles)
        if (kept := self._without_blanks(columns, roles)) is not columns:
            return self._table(headings, kept)
        structures.settle(roles)
        if options.get("expects_readings") and "value" not in roles:
            raise ValueError(
                "a threshold is for readings of wear: give their column as the option `value`, or set that to all if"
                " each column but the time holds one unit's readings"
            )
        unit = options.get("unit", "days")
        timed = [column for column in (*roles.values(), *roles.covariates.values()) if holds_durations(column)]
        for column in {column.place: column for column in timed}.values():
            column.require([x == "" or isinstance(x, Duration) for x in column.cells], "is no duration, as others are")
            column.cells[:] = [x if x == "" else x / dates.SECONDS[unit] for x in column.cells]
        self.notes += [f"Durations are in {unit}."] if timed else []
        if "in_service" not in roles:
            self._refuse_unused(
                ["until", "date_order", *(["unit"] if not timed else [])], "the lives do not come from dates"
            )

        numeric = [column for role, column in roles.items() if role not in (*_LABELS, "out_of_service")]
        mark = self._mark(numeric + list(roles.covariates.values()))
        if "failures" in roles:
            self._without_bearing([*_CODES, "times"], "these are two lists of times")
            self._account_for_spares(roles, None, None)
            return Reading(two_lists(roles, mark), [_in_words(roles), *self.notes], self.cautions)
        fates = {FAILED: "failure", RUNNING: "suspension", LEFT: "left_censored"}
        declared = {fate: options[name] for fate, name in fates.items() if name in options}
        names = [column.name for column in columns]
        gaps = options["times"] == "gaps" if "times" in options else None
        settings = Settings(mark, names, declared, options.get("until"), options.get("date_order"), unit, gaps)
        records = Records(roles, settings)
        if "status" in roles:
            self._check_cells(headings, columns, roles)
        headed = {name: column.name for name, column in roles.covariates.items()}
        headed |= {role: roles[role].name for role in ("group", "cause", "lot") if role in roles}
        headed |= {"value": roles["value"].name} if "value" in roles and roles["value"].name != shapes.CELLS else {}
        timing = next((roles[role].name for role in ("time", "upper") if role in roles), "")
        named_unit = unit if timed or "in_service" in roles else known.unit_of(timing)
        of_systems = bool(roles.keys() & {"system", "value"})
        data, rows = records.histories() if of_systems else records.data(), columns[0].rows
        if isinstance(rows[0], int) and len(roles) == 1 and (blank := rows[-1] - rows[0] + 1 - len(rows)) > 0:
            self.notes.append(f"Blank rows among the times: {blank}.")
        calendar = None
        if of_systems:
            self._without_bearing([*_CODES, "status", "times"] if "value" in roles else [], "these are readings")
            self._account_for_spares(roles, None, None, records.may_end_watches)
        else:
            self._refuse_unused(["times"], "these are not repair histories")
            self._without_bearing([*_CODES] if "at_risk" in roles else [], "these are readouts")
            failed = records.high < np.inf
            self._account_for_spares(roles, failed, np.where(failed & (records.low == 0), records.high, records.low))
            if records.before_the_end is not None and not roles.keys() & {"count", "weight"}:
                calendar = Rows(records.before_the_end, 1.0 * failed)
        for column in columns if "status" not in roles and roles.seeks_status else ():
            if not column.sample and known.says(known.SAYS_STATUS, column.name):
                self.cautions.append(f"Column {quoted(column.name)} is empty, so it marks no unit as a suspension.")
        if "weight" in roles:
            self.cautions.append(
                "Each weight counts as that many units, so standard errors, intervals and AIC change with the weights'"
                " scale. For sampling weights they are not valid."
            )
        notes = [_in_words(roles), *records.notes, *self.notes]
        return Reading(data, notes, self.cautions + records.cautions, headed, named_unit, None, calendar)

    def _account_for_spares(
        self, roles: Roles, failed: Values | None, times: Values | None, ends: Sequence[Column] = ()
    ) -> None:
        for column in roles.spare:
            unused, advice = f"Column {quoted(column.name)} is not used.", spare.advice(column, roles, failed, times)
            if any(column is other for other in ends) and not names_rows(column):
                advice = "If it is the age at which each system's watch ended, give it as the option `observed_until`"
            if advice:
                self.cautions.append(f"{unused} {advice}. If it does not matter, give it as the option `ignore`.")
            else:
                self.notes.append(unused)

    def _check_cells(self, headings: Row | None, columns: list[Column], roles: Roles) -> None:
        """Refuse blanks that are not what they seem."""
        used = [*roles.values(), *roles.covariates.values()]
        # With no status, a column of formulas that have no values may be one.
        watched = columns if "status" not in roles and roles.seeks_status else used
        holes.check_saved(self.grid.holes, [column.place for column in watched], self._first, self._skipped)
        for role, column in (*roles.items(), *(("group", column) for column in roles.covariates.values())):
            holes.unmerged(self.grid.holes, column, role in _LABELS)
        if self.grid.delimiter == " " and "failures" in roles and "" in roles["suspensions"].cells:
            raise ValueError(
                "with spaces between them, it is unclear which list is the longer: separate them by commas"
            )
        unnamed = [x for x in columns[1:] if headings and headings[1][x.place] == "" and self.grid.delimiter == "\t"]
        for column, other in itertools.product(unnamed, used):
            column.require(
                [own == "" or theirs != "" for own, theirs in zip(column.cells, other.cells, strict=True)],
                f"has no heading, and may belong under {quoted(other.name)}: put one tab between columns",
            )


def _upright(rows: list[Row]) -> list[Row]:
    """Two lists that are written along rows, as columns."""
    if len(rows) != 2 or min(len(cells) for _, cells in rows) < 2:
        return rows
    first, second = sorted(
        (cells for _, cells in rows), key=lambda cells: known.plain(cells[0]) not in known.FAILURE_LISTS
    )
    if known.plain(first[0]) in known.FAILURE_LISTS and known.plain(second[0]) in known.SUSPENSION_LISTS:
        return [
            (f"1 or 2, cell {i}", pair) for i, pair in enumerate(itertools.zip_longest(first, second, fillvalue=""), 1)
        ]
    return rows


def _in_words(roles: Roles) -> str:
    used = {role.replace("_", " "): column for role, column in roles.items()} | roles.covariates
    return "Columns: " + "; ".join(f"{role} is {quoted(column.name)}" for role, column in used.items()) + "."


def _from_scipy(sample: Any) -> LifeData:
    """SciPy offers no public view of these four arrays."""
    exact, left, right, between = sample._uncensored, sample._left, sample._right, sample._interval  # noqa: SLF001
    lower = np.concatenate([exact, np.zeros(left.size), right, between[:, 0]])
    return LifeData.from_intervals(lower, np.concatenate([exact, left, right + np.inf, between[:, 1]]))
