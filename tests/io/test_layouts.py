"""Files as programs and habits lay them out. The answers in ``FILES`` were computed with SciPy."""

import datetime
import io
import itertools
import os
import re
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.worksheet.formula import ArrayFormula

import jaxrel as rel
from jaxrel import LifeData, families
from tests.io.test_reading import INF, read, units, workbook
from tests.support import DATA, close, quiet

FILES = [
    ("intervals_with_result.csv", {}, 1.51131, 808.714),
    ("last_inspected.csv", {}, 1.51131, 808.714),
    ("xc_left.csv", {}, 1.52171, 49.8262),
    ("xc_left.csv", {"failure": 0}, 1.52171, 49.8262),
    ("left_right_words.csv", {}, 2.06127, 11.3817),
    ("left_right_words.csv", {"failure": "Left"}, 2.06127, 11.3817),
    ("left_with_entry.csv", {}, 1.46006, 47.3934),
    ("star_lower.csv", {}, 1.93965, 658.685),
    ("null_ends.csv", {}, 1.93965, 658.685),
    ("minus_one_upper.csv", {}, 1.93965, 658.685),
    ("na_lower.csv", {}, 2.16984, 24.6631),
    ("start_stop.csv", {}, 5.1335, 58.6609),
    ("nevada.csv", {}, 1.81242, 12.2545),
    ("nevada.csv", {"returns": "exact"}, 2.96941, 6.66423),
    ("two_lists.csv", {}, 1.82337, 533.426),
    ("spaces_in_cells.csv", {}, 5.24108, 174.429),
    ("aligned_tabs.txt", {"ignore": "Cause"}, 3.27763, 1061.55),
    ("units_and_total.csv", {}, 2.51168, 1035.42),
]


@pytest.mark.parametrize(("name", "options", "shape", "scale"), FILES)
def test_each_layout_gives_its_answer(name, options, shape, scale):
    fit = rel.mle(families.weibull, rel.read(DATA / "layouts" / name, **options))
    close([fit.params["shape"], fit.params["scale"]], [shape, scale], rtol=1e-5)


def test_weights():
    with pytest.warns(rel.ReliabilityWarning, match="intervals and AIC change"):
        data = rel.read(DATA / "layouts/weights.csv", weight="weight")
    fit = rel.mle(families.weibull, data)
    close([fit.params["shape"], fit.params["scale"]], [1.98037, 45.5394], rtol=1e-5)
    for call in (
        lambda: rel.kaplan_meier(data),
        lambda: fit.predict(rel.future.failures(5)),
        lambda: rel.mps(families.weibull, data),
    ):
        with pytest.raises(ValueError, match="fractional weights"):
            call()
    with pytest.warns(rel.ReliabilityWarning, match="option `weight`"):
        rel.read(DATA / "layouts/weights.csv")


def test_dates_in_files_and_frames():
    path = DATA / "layouts/dates.csv"
    for source in (path, pd.read_csv(path), pd.read_csv(path, parse_dates=[1, 2])):
        data = rel.read(source, until=datetime.date(2023, 12, 31))
        assert sum(low for low, _ in units(data)) / data.failures == 266.75
    assert units(rel.read(path, until="2023-12-31", unit="hours"))[0] == (960, 960)


@pytest.mark.parametrize("tick", ["s", "ms", "ns"])
def test_durations_do_not_depend_on_their_storage(tick):
    waits = pd.Series(pd.to_timedelta([36, 72], unit="h")).astype(f"timedelta64[{tick}]")
    assert units(rel.read(pd.DataFrame({"serial": [7, 9], "wait": waits}))) == [(1.5, 1.5), (3, 3)]
    moments = pd.Timestamp("2023-01-01") + waits
    for given_ in (
        waits,
        waits.to_numpy(),
        list(waits.to_numpy()),
        waits.astype("category"),
        moments,
        moments.dt.tz_localize("UTC"),
    ):
        with pytest.raises(ValueError, match="Divide a duration by its unit"):
            LifeData.from_times(given_)


MIXED = [(0, 5), (7, 7), (9, INF)]
DAYS = [(40, 40), (61, INF)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,status\n5,Left\n7,Exact\n9,Right\n", MIXED),
        ("time,type\n5,left-censored\n7,failed\n9,suspended\n", MIXED),
        ("xl,xr,c\n5,5,-1\n7,7,0\n9,9,1\n1,2,2\n", sorted([*MIXED, (1, 2)])),
        ("lower,upper,kind\n5,5,Left\n7,7,Exact\n9,9,Right\n1,2,Interval\n", sorted([*MIXED, (1, 2)])),
        ("lower,upper,sex,lot\nNA,5,F,y\n7,7,M,y\n9,NULL,F,n\n", MIXED),
        ("start,end,status\n2,7,F\n3,9,S\n", MIXED[1:]),
        ("Number in State,State F or S,State End Time\n1,F,7\n1,S,9\n", MIXED[1:]),
        ("Condition F or S,Time to F or S\nF,7\nS,9\n", MIXED[1:]),
        ("時間，状態\n７，Ｆ\n９，Ｓ\n", MIXED[1:]),  # noqa: RUF001
        ("Serial,Run length,Status\n1001,7,F\n1002,9,S\n", MIXED[1:]),
        ("Unit,Life,Status\n-,hours,-\nA,7,F\nB,9,S\nMean,8,\n", MIXED[1:]),
        ("level,time,status\nmean,7,F\nmin,7,F\nmax,9,S\n", [(7, 7), *MIXED[1:]]),
        ("maker,time,status\nTotal,7,F\nOther,9,S\n", MIXED[1:]),
        ("lot,time\na,3\na,4\nTotal a,7\nb,5\nb,6\nTotal b,11\nGrand total,18\n", [(3, 3), (4, 4), (5, 5), (6, 6)]),
        ("Failure times,Suspension times,Note\n7,9,new\n", MIXED[1:]),
        (" failures , right censored \n7,9\n", MIXED[1:]),
        ("Start,End\n-,-\n*,5\n7,7\n9,*\n", MIXED),
        ("failures,7\nsuspensions,9,9\n", [(7, 7), (9, INF), (9, INF)]),
        ("hours,failures,suspensions\n7,2,0\n9,,1\n", [(7, 7), (7, 7), (9, INF)]),
        ("Start,End,State\n01/02/2023,13/03/2023,F\n01/03/2023,01/05/2023,S\n", DAYS),
        ('In service,Date failed,Result\n"Feb 1, 2023",13-Mar-23,Failed\n1 March 2023,2023/05/01,Running\n', DAYS),
        ("installed,removed\n2023-03-25T12:00+01:00,2023-03-26T13:00+02:00\n", [(1, 1)]),
        (
            "Month,Sold,Nov,Dec,Jan,Total\nNov,5,1,0,1,2\nDec,3,,1,0,1\nTotal,8,1,1,1,3\n",
            [(0, 1), (0, 1), (2, 3), *[(2, INF)] * 2, *[(3, INF)] * 3],
        ),
        ("Lot,Shipped,1,2\n2023-01,3,1,1\n2023-02,2,1,\n", [(0, 1), (0, 1), (1, 2), (1, INF), (2, INF)]),
        ("Month,Shipped,Jan,Feb,Mar\nJan,3,,1,1\nFeb,2,,,1\n", [(0, 1), (0, 1), (1, 2), (1, INF), (2, INF)]),
        ("Ship,Month1,Month2\n3,1,1\n2,,1\n", [(0, 1), (0, 1), (1, 2), (1, INF), (2, INF)]),
    ],
)
def test_further_layouts(text, expected):
    with quiet():
        assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("time,status\n5,-1\n7,1\n9,0\n", "`left_censored` or `suspension`", {"left_censored": -1}, MIXED),
        ("time,status\n7,Died\n9,Left\n", "`left_censored` or `suspension`", {"suspension": "left"}, MIXED[1:]),
        ("lower,upper,Befund\n0,5,defekt\n9,9,heil\n", "may say which", {"status": 3, "failure": "defekt"}, MIXED[::2]),
        ("lower,upper,broke\n0,5,1\n9,9,0\n", "may say which", {"status": 3, "failure": 1}, MIXED[::2]),
        ("start,stop\n2,7\n", "`entry` and `time`", {"entry": 1, "time": 2}, [(7, 7)]),
        ("Serial,Status\n7,F\n9,S\n", "its heading says", {"time": 1}, MIXED[1:]),
        ("Pump,Note\n7,x\n8,y\n9,z\n", "count up", {"time": 1}, [(7, 7), (8, 8), (9, 9)]),
        ("Pump,Seen\n17,2023-01-02\n49,2023-03-04\n", "holds dates", {"time": 1}, [(17, 17), (49, 49)]),
        ("n,time\n1,7\n2,7\n3,7\n4,7\n", "number rows", {"count": "none"}, [(7, 7)] * 4),
        ("installed,failed\n01/02/2023,03/02/2023\n", "`date_order` as dmy or mdy", {"date_order": "mdy"}, [(59, 59)]),
        ("installed,failed\n2023-02-01,2023-03-13\n2023-03-01,\n", "`until`", {"until": "2023-05-01"}, DAYS),
        ("Deployed,Scrapped\n2023-03-01,\n2023-02-01,2023-03-13\n", "`until`", {"until": "2023-05-01"}, DAYS),
        ("installed,failed\n2023-01-02,13/03/2023\n", "swaps day and month", {"date_order": "dmy"}, [(70, 70)]),
    ],
)
def test_the_advice_leads_to_the_right_data(text, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    with quiet():
        assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,status\n5,-1\n7,1\n9,0\n", {"failure": [1, -1]}, "left-censored"),
        ("time,status\n5,-1\n7,0\n", {"failure": 0}, "left-censored"),
        ("time,status\n5,Interval\n7,Exact\n", {"failure": ["Interval", "Exact"]}, "both ends"),
        ("unit,time\na,3\nb,4\nTotal,9\n", {}, "do not add up"),
        ("lower\t\tupper\n1\t\t2\n100000000\t200000000\n3\t\t\n", {}, "one tab between"),
        ("installed,failed\n13/01/2023,01/14/2023\n", {}, "order of the others"),
        ("installed,failed\n2023-02-01,2023-01-01\n", {}, "before the date"),
        (
            "installed,failed\n2023-02-01,2023-02-30\n2023-02-01,2023-03-01\n2023-02-01,2023-03-02\n",
            {},
            "is not a date",
        ),
        ("installed,failed\n2023-02-01,2023-03-01\n", {"until": "2023-02-15"}, "after the option `until`"),
        ("installed,failed\n2023-02-01,2023-03-01\n", {"until": "03/04/2023"}, "year, month and day"),
        (
            "a,failed,removed\n2023-02-01,2023-03-01,\n2023-02-01,,2023-04-01\n",
            {"in_service": 1, "out_of_service": 2},
            "one column",
        ),
        ("failures,suspensions\n5,9\nn/a,9\n7,\n", {}, "gap in the list"),
        ("The server gave the error number 400\n", {}, "no headings"),
        ("time\n5\n", {"unit": "hours"}, "do not come from dates"),
        ("Month,Shipped,Feb,Mar\nJan,2,2,1\nFeb,5,,1\n", {}, "fewer than the row's returns"),
        ("Month,Shipped,Apr,May\nJan,9,2,1\nFeb,5,1,1\n", {}, "must start with the first period"),
        ("time,status,mode\n5,F,wear\n7,S,wear\n", {"cause": "mode"}, "did not fail"),
        ("time,mode\n5,wear\n7,\n", {"cause": "mode"}, "unknown cause"),
        ("time,lot\n5,Acme\n7,ACME\n", {"group": "lot"}, "also written"),
    ],
)
def test_what_cannot_be_right_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def edited(rows, change):
    book, file = openpyxl.load_workbook(io.BytesIO(workbook(Data=rows))), io.BytesIO()
    change(book["Data"])
    book.save(file)
    return file.getvalue()


def rewritten(raw, old, new):
    file, archive = io.BytesIO(), zipfile.ZipFile(io.BytesIO(raw))
    with zipfile.ZipFile(file, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, re.sub(old, new, archive.read(name)))
    return file.getvalue()


def test_what_a_workbook_does_not_show():
    rows = [["lower", "upper", "lot"], [1, 2, "a"], [3, None, None], [5, 6, "b"]]
    with pytest.raises(ValueError, match="row 3, column 2 is a formula"):
        read(edited(rows, lambda page: page.__setitem__("B3", ArrayFormula("B3:B3", "=A3+1"))))
    for cells in ("B2:B3", "A3:B3"):
        with pytest.raises(ValueError, match="row 3, column 'upper' is part of a merged cell"):
            read(edited(rows, lambda page, cells=cells: page.merge_cells(cells)))
    data = rel.read(io.BytesIO(edited(rows, lambda page: page.merge_cells("C2:C3"))), group="lot")
    assert units(data.at(group="a")) == [(1, 2), (3, INF)]

    formula = edited(rows, lambda page: page.__setitem__("B3", '=IF(A3>0,"",1)'))
    assert read(rewritten(formula, rb'<c r="B3">', b'<c r="B3" t="str">'), ignore="lot") == [(1, 2), (3, INF), (5, 6)]
    status = workbook(Data=[["time", "status"], [1, "=1"], [2, "=0"]])
    with pytest.raises(ValueError, match="row 2, column 2 is a formula"):
        read(rewritten(status, rb"<v ?/>|<v></v>", b"<v>0</v>"))

    hidden = edited(rows, lambda page: setattr(page.row_dimensions[3], "hidden", True))
    with pytest.warns(rel.ReliabilityWarning, match="1 hidden or filtered rows, from row 3"):
        assert read(hidden, ignore="lot") == read(hidden, hidden="keep", ignore="lot")
    assert read(hidden, hidden="skip", ignore="lot") == [(1, 2), (5, 6)]


def old_workbook(rows):
    book, file = xlwt.Workbook(), io.BytesIO()
    page, style = book.add_sheet("Data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            page.write(i, j, cell, *[style] * isinstance(cell, datetime.date))
    book.save(file)
    return file.getvalue()


FIRST, LAST = datetime.date(2020, 1, 1), datetime.date(2023, 12, 31)


def as_dates(life, form):
    rows = []
    for index, (low, high) in enumerate(life):
        start = LAST - datetime.timedelta(low) if high == INF else FIRST + datetime.timedelta(17 * index)
        rows.append([form(start), "" if high == INF else form(start + datetime.timedelta(low))])
    return [["Installed", "Removed"], *rows]


def as_lists(life):
    lists = [[low for low, high in life if (high == INF) == running] for running in (False, True)]
    return [["Failures", "Suspensions"], *map(list, itertools.zip_longest(*lists, fillvalue=""))]


def with_ends(names, open_end):
    return lambda life: [names, *([low or open_end, open_end if high == INF else high] for low, high in life)]


def coded(names, codes):
    return lambda life: [names, *([low or high, codes[(high < INF) + (low == 0)]] for low, high in life)]


def with_status(names):
    return lambda life: [
        names,
        *([low, low if high == INF else high, "Suspended" if high == INF else "Failed"] for low, high in life),
    ]


LAYOUTS = [
    (4, with_ends(["Start", "End"], "*")),
    (4, with_ends(["left", "right"], -1)),
    (4, with_ends(["lower", "upper"], "NULL")),
    (4, with_status(["lower", "upper", "Finding"])),
    (4, with_status(["Last Inspected", "State End Time", "State F or S"])),
    (3, coded(["x", "c"], [1, 0, -1])),
    (3, coded(["Hours", "Type"], ["Right", "Exact", "Left"])),
    (2, coded(["Run length", "Result"], ["Running", "Failed."])),
    (2, lambda life: [["start", "stop", "event"], *([low // 2, low, int(high < INF)] for low, high in life)]),
    (2, as_lists),
    (2, lambda life: as_dates(life, lambda day: day)),
    (2, lambda life: as_dates(life, lambda day: f"{day:%d/%m/%Y}")),
    (2, lambda life: as_dates(life, lambda day: f"{day:%m/%d/%y}")),
]
SPARE = {
    "Serial": lambda i: 1001 + i,
    "Supplier": lambda i: "AB"[i % 2],
    "Celsius": lambda i: 60 + 20 * (i % 2),
    "Note": lambda i: ["", "seen by day shift", "ok?"][i % 3],
    "Logged": lambda i: f"2024-01-{i + 1:02}",
    "Line": lambda i: i % 2,
}
WRITERS = [
    *(lambda rows, mark=mark: "\n".join(mark.join(map(str, row)) for row in rows) for mark in ",;\t"),
    lambda rows: workbook(Data=rows),
    old_workbook,
]


def written(rows, spare, writer):
    for index, name in enumerate(spare):
        extra = [name, *map(SPARE[name], range(len(rows) - 1))]
        rows = [[cell, *row] if index % 2 else [*row, cell] for cell, row in zip(extra, rows, strict=True)]
    return writer(rows)


@settings(max_examples=int(os.environ.get("JAXREL_TEST_EXAMPLES", 300)))
@given(
    st.lists(st.tuples(st.integers(1, 900), st.integers(0, 11)), min_size=1, max_size=9),
    st.sampled_from(LAYOUTS),
    st.lists(st.sampled_from(sorted(SPARE)), unique=True, max_size=3),
    st.sampled_from(WRITERS),
)
def test_a_layout_is_read_back_or_refused(drawn, layout, spare, writer):
    life = [[(t, t), (t, INF), (0, t), (t, t + 30)][kind % layout[0]] for t, kind in drawn]
    rows = layout[1](life)
    options = {"until": LAST} if rows[0][0] == "Installed" else {}
    try:
        with quiet():
            found = read(written(rows, spare, writer), **options)
    except ValueError as error:
        assert "option" in str(error)
        assert (
            spare
            or len(life) < 5
            or "date_order" in str(error)
            or len({kind % layout[0] for _, kind in drawn}) < layout[0]
        )
    else:
        assert found == sorted(life)


@given(
    st.integers(2, 14),
    st.integers(0, 11),
    st.sampled_from(["%b", "%b-%y", "%Y-%m", "%Y-%m-%d"]),
    st.sampled_from(["", 0]),
    st.sampled_from(WRITERS),
    st.randoms(),
)
def test_a_warranty_chart_is_read_back(size, first, form, before, writer, random):
    labels = [
        f"{datetime.date(2022 + month // 12, month % 12 + 1, 1):{form}}" for month in range(first, first + size + 1)
    ]
    rows, life = [["Period", "Quantity shipped", *labels[1:]]], []
    for i in range(size):
        returns, left = [random.randint(0, 3) for _ in range(size - i)], random.randint(1, 4)
        rows.append([labels[i], sum(returns) + left, *[before] * i, *returns])
        life += [(age, age + 1) for age, count in enumerate(returns) for _ in range(count)] + [(size - i, INF)] * left
    with warnings.catch_warnings():
        # By chance the oldest units may have no return, as if a warranty had ended.
        warnings.filterwarnings("ignore", "The chart has no return from a unit older")
        assert read(writer(rows)) == sorted(life)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("V1,40,K12", "V1,40,Inspection", "taken for a repair: 'Inspection', 'K12'"), ("End", "Slut", "may tell repairs")],
)
def test_codes_that_may_be_no_repairs_are_told(old, new, words):
    text = (DATA / "field" / "repairs_codes.csv").read_text().replace(old, new)
    with pytest.warns(rel.ReliabilityWarning) as caught:
        rel.read(io.StringIO(text), system="Vehicle")
    assert any(words in str(warning.message) for warning in caught)


def test_a_bad_cell_among_a_column_for_each_unit_is_named():
    with pytest.raises(ValueError, match=r"row 3, column 'B'.*not a number"):
        rel.read(io.StringIO("Hours,A,B\n0,0,0\n1,1.1,#DIV/0!\n2,2.3,1.9"), value="all")
