import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from jaxrel._io import sources

INF = np.inf
UNITS = [(12.5, 12.5), (40, INF), (40, INF), (1500, 1500)]
CLEAN = "time,status,count\n12.5,1,1\n40,0,2\n1500,1,1\n"


def units(data):
    """Each unit's (lower, upper)."""
    rows = [(t, t, n) for t, n in zip(*data.exact, strict=True)] + [
        (t, INF, n) for t, n in zip(*data.right, strict=True)
    ]
    rows += [(0, t, n) for t, n in zip(*data.left, strict=True)] + list(zip(data.lower.time, *data.upper, strict=True))
    return sorted((low, high) for low, high, count in rows for _ in range(int(count)))


def read(text, **options):
    return units(rel.read(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Prüfung № 3\n".replace("№", "°") + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Pump test, line 3,,\nUnits,4,\n,,\n" + CLEAN + ",,\n",
        'ID,Time (hours), STATUS ,Qty,Note\na,12.5,Failed,1,"x, y"\nb,40,suspended,2,\nc,"1,500",F,1.0,\n',
        "time_h;censored;n\n12,5;0;1\n40;1;2\n1.500;0;1\n",
        "x,c,n\n12.5,0,1\n40,1,2\n1500,0,1\n",
        "hours,failed\n12.5,T\n40,F\n40,F\n1500,T\n",
        "hours,event\n12.5,yes\n40,no\n40,FALSE\n1.5e3,TRUE\n",
        "Zeit,Befund\n12.5,F\n40,S\n40,S\n1500,F\n",
        "12.5\n40+\n>40\n1500\n",
        "12.5,F\n40,S\n40,S\n1500,F\n",
        "Life in hours\n12,5\n40+\n40 +\n1 500\n",
        "lower,upper,count\n12.5,12.5,1\n40,,1\n40,inf,1\n1500,1500,1\n",
        CLEAN + "0,0,0\n",
        CLEAN.replace(",1", ",1.000e+00").replace(",0", ",0.000e+00"),
        CLEAN.replace("count\n", "count\n[h],-,units\n"),
    ],
)
def test_files_as_people_save_them(text):
    assert read(text) == UNITS


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("time,status\n12.5,2\n40,1\n40,1\n1500,2\n", "row 2, column 'status'.*`failure`", {"failure": 2}),
        ("time,cens\n12.5,1\n40,0\n40,0\n1500,1\n", "`failure`", {"failure": "1"}),
        ("time,status (0=failed)\n12.5,0\n40,1\n40,1\n1500,0\n", "`failure`", {"failure": 0}),
        (
            "time,broke down\n12.5,1\n40,0\n40,0\n1500,1\n",
            "may say which units failed",
            {"status": "broke down", "failure": 1},
        ),
        ("12.5,1,1\n40,0,2\n1500,1,1\n", "no headings", {"time": 1, "status": 2, "count": 3, "failure": 1}),
        ("age,hours,status\n1,12.5,F\n2,40,S\n3,40,S\n4,1500,F\n", "could each be the time", {"time": "Hours"}),
        ("time,status\n12.5,seal\n40,S\n40,S\n1500,shaft\n", "'seal'", {"failure": ["seal", "shaft"]}),
    ],
)
def test_ambiguity_is_refused_and_an_option_settles_it(text, message, options):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options) == UNITS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("time\n", "no rows"),
        ("time,status\n1,1\n\n-2,1\n", "row 4, column 'time': '-2' is negative"),
        ("time,status\n1,1\nnan,1\n", "row 3, column 'time': 'nan' is not a number"),
        ("time,status\n1,1\n,1\n", "row 3, column 'time': the empty cell"),
        ("time,status\n1,1\n2\n", "row 3, column 'status': the empty cell"),
        ("time,status\n1,1\nLost,1\n", "'Lost' is not a number"),
        ("12x\n13\n", "row 1.*'12x' is not a number"),
        ("time\n5\n0\n", "row 3.*dead on arrival"),
        ("time,status\n5+,1\n", "marks a suspension"),
        ("time,count\n5,1.5\n", "not a whole number"),
        ("lower,upper\n5,4\n", "below the lower end"),
        ("time;status\n1.500;1\n900;1\n", "`decimal`"),
        ("time\n1,500\n900\n", "`decimal`"),
        ("time;status\n1.5;1\n2,5;1\n", "'2,5' is not a number with '.'"),
        ("time,status\n12,5,1\n", "more cells than the 2 headings"),
        ("time,failed\n1,F\n2,F\n", "`failure`"),
        ('time,note\n1,"open\n2,x\n', "not valid CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\1\2", "not a text file|not .* text"),
        (b"PK\3\4broken", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
    ],
)
def test_bad_files_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_removals_intervals_truncation_and_time_zero():
    assert read("time,removed\n1,0\n2,2\n") == [(1, 1), (2, 2), (2, INF), (2, INF)]
    assert read("from,to,count,removals\n0,5,1,1\n5,9,1,\n") == [(0, 5), (5, 9), (5, INF)]
    data = rel.read(io.StringIO("entry,time,status\n1,3,1\n0,0,0\n"))
    assert (data.entry.count @ data.entry.time, data.failures, data.suspensions) == (1, 1, 1)
    with pytest.warns(rel.ReliabilityWarning, match="If it counts units"):
        read("time,pieces\n1,5\n2,5\n")


def test_frames_and_scipy():
    frame = pd.read_csv(io.StringIO(CLEAN))
    assert units(rel.read(frame)) == units(rel.read(frame.astype({"status": bool, "count": "Int64"}))) == UNITS
    assert units(rel.read(pd.Series([1.0, 2.0]))) == [(1, 1), (2, 2)]
    sample = stats.CensoredData([1.0], left=[2.0], right=[3.0], interval=[[4.0, 5.0]])
    assert units(rel.read(sample)) == [(0, 2), (1, 1), (3, INF), (4, 5)]
    with pytest.raises(ValueError, match="row 1, column 'time'"):
        rel.read(pd.DataFrame({"time": [1.0, np.nan]}))


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


def test_workbooks():
    rows = [
        ["Pumps"],
        [],
        [None, "Hours", "Status", "Count"],
        [None, 12.5, "F", 1],
        [None, "40", "S", 2],
        [None, 1500, True, 1],
    ]
    assert read(workbook(Notes=[["About this test"]], Data=rows)) == UNITS
    with pytest.raises(ValueError, match="`sheet`"):
        read(workbook(A=rows, B=rows))
    assert read(workbook(A=rows[:4], B=rows), sheet="b") == UNITS
    with pytest.raises(ValueError, match="row 2, column 2 is a formula"):
        read(workbook(A=[["lower", "upper"], [1, "=A2+1"]]))


def test_size_limits(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read("1\n" * 2**20)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    with pytest.raises(ValueError, match="limit of 1 MiB unpacked"):
        read(packed.getvalue())


@given(
    st.lists(st.tuples(st.floats(1e-9, 1e9), st.booleans()), min_size=1, max_size=8),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([("status", "1", "0"), ("censored", "0", "1"), ("State", "Failed", "Suspended")]),
)
def test_what_is_written_is_read_or_refused(rows, delimiter, coding):
    lines = [f"time{delimiter}{coding[0]}", *(f"{time!r}{delimiter}{coding[2 - failed]}" for time, failed in rows)]
    text = "\n".join(lines).replace(".", "," if delimiter == ";" else ".")
    try:
        assert read(text) == sorted((time, time if failed else INF) for time, failed in rows)
    except ValueError as error:
        assert "`decimal`" in str(error) and delimiter != ","
