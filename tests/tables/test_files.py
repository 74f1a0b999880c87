"""Files as other programs write them: savetxt, pandas, dates and workbooks."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ocdsl as oc
from ocdsl import limits
from ocdsl.language.data.dates import elapsed, is_dated
from ocdsl.language.data.spreadsheet import read_columns, read_series


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_text(content.replace(" / ", "\n") + "\n", encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("speed torque / 1 100,5 / 2 150,5", [[1, 100.5], [2, 150.5]]),
        ("# t F / 0.0 1.0 / 1.0 2.0", [[0, 1], [1, 2]]),
        ("# run 7 of 12 / # t F / 0.0 1.0 / 1.0 2.0", [[0, 1], [1, 2]]),
        ("# measured last Monday / 0.0 1.0 / 1.0 2.0", [[0, 1], [1, 2]]),
        ("time (s) force (N) / 0.0 1.0 / 1.0 2.0", [[0, 1], [1, 2]]),
        ("0.0D+00 1.0D+00 / 1.0D+00 2.5D-01", [[0, 1], [1, 0.25]]),
        (",0 / 0,1.5 / 10,2.0", [[0, 1.5], [10, 2]]),
        (",price / 0,1.5 / 10,2.0", [[0, 1.5], [10, 2]]),
        ("I,V / nA,V / 0,3 / 50,3.6", [[0, 3], [50, 3.6]]),
        ("x,y / 3,9 / 2,4 / 1,1", [[1, 1], [2, 4], [3, 9]]),
        ("0,1 / 1,4", [[0, 1], [1, 4]]),
        ("0, 1 / 1, 4", [[0, 1], [1, 4]]),
        ("x;cost / 0;1,50 € / 1;-€2,25", [[0, 1.5], [1, -2.25]]),
        ("| x | y |\n|---|---|\n| 0 | 1 |\n| 1 | 4 |", [[0, 1], [1, 4]]),
        (",20,10 / 1,1,2 / 0,3,4", [[0, 10, 20], [0, 4, 3], [1, 2, 1]]),
    ],
)
def test_tables_that_are_read(file, content, expected):
    assert read_columns(file(content), None).values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 100,5 / 2 150,5", "row 1: '1 100,5' is ambiguous"),
        ("price / 38,5 / 39,25 / 41,75", r"one column \(price\), with decimal commas"),
        ("p,rho / 10²,1 / 10³,2", r"row 2: .*'p' .*'10²'"),
        ("p,rho / 1,1 / 1½,2", r"row 3: .*'1½'"),
        ("stamp,price / 2024-01-01 00:00,41.5 / 2024-01-01 01:00,40", 'unit="h"'),
        (",0,10,20 / 0,1,,3 / 1,4,,6", "row 2: .*'column 2' is missing"),
        (",0,,20 / 0,1,,3 / 1,4,,6", "row 1: .*'column 2' is missing"),
        (",0,10, / 0,1,2,3 / 1,4,5,6", "row 1: .*'column 3' is missing"),
        (",0,10 / 0,1, / 1,4,", "row 2: .*'column 2' is missing"),
        (",0,10 / 0,,1 / 1,,4", "row 2: .*'column 1' is missing"),
        ("x,y / 0,NA / 1,2", "row 2: .* is missing"),
    ],
)
def test_tables_that_are_refused(file, content, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.table.from_csv(file(content))


def test_the_decimal_mark_settles_what_a_comma_is(file):
    path = file("1 100,5 / 2 150,5")
    assert read_columns(path, None, ",").values.tolist() == [[1, 100.5], [2, 150.5]]
    assert read_columns(path, None, ".").values.tolist() == [[1100, 5], [2150, 5]]
    path = file("38,5 / 39,25")
    assert read_series(path, decimal=",")[1].tolist() == [38.5, 39.25]
    assert read_series(path, decimal=".")[1].tolist() == [5, 25]
    assert read_columns(file("Squares / 1,1 / 2,4"), [0, 1]).values.tolist() == [[1, 1], [2, 4]]


@pytest.mark.parametrize(
    "stamps",
    [
        "2024-01-01 23:00|2024-01-02 00:00|2024-01-02 01:00",
        "2024-01-02T01:00:00Z|2024-01-02T02:00:00Z|2024-01-02T03:00:00Z",
        "2024-10-27 02:00+02:00|2024-10-27 02:00+01:00|2024-10-27 03:00+01:00",
        "01.01.2024 23:00|01.01.2024 24:00|02.01.2024 01:00",
        "01/01/2024 23:00|02/01/2024 00:00|02/01/2024 01:00",
        "1/1/24 11:00 PM|1/2/24 12:00 AM|1/2/24 1:00 AM",
        "31-Dec-2023 23:00|01-Jan-2024 00:00|01-Jan-2024 01:00",
        "01.01.2024 00:00 - 01.01.2024 01:00|01.01.2024 01:00 - 01.01.2024 02:00|01.01.2024 02:00",
        "00:00|01:00|2:00:00",
        "00:00-01:00|01:00-02:00|02:00-03:00",
        "0 days 00:00:00|0 days 01:00:00|0 days 02:00:00",
    ],
)
def test_dates_count_from_the_first(file, stamps):
    rows = [f"{stamp};{price}" for stamp, price in zip(stamps.split("|"), ["41,5", 40, -3], strict=True)]
    for order in (rows, rows[::-1]):
        times, values, _ = read_series(file(" / ".join(["stamp;price", *order])), unit="min")
        assert times.tolist() == [0, 60, 120] and values.tolist() == [41.5, 40, -3]


@pytest.mark.parametrize(
    ("content", "options", "times", "values"),
    [
        ("price / 38,5 / 39,25 / 41,75", {}, None, [38.5, 39.25, 41.75]),
        ("price / 38,5 / 39 / 41,75", {"y": "price"}, None, [38.5, 39, 41.75]),
        ("price, / 38.5, / 39,", {}, None, [38.5, 39]),
        ("a,day,note / 1,2024-01-01,ok / 3,2024-01-02,ok", {"unit": "h"}, [0, 24], [1, 3]),
        ("38.125 / 39.250", {}, None, [38.125, 39.25]),
        ("t,a,b / 0,1,2 / 5,3,4", {}, [0, 5], [[1, 2], [3, 4]]),
        (",0,1 / 0,1,2 / 5,3,4", {}, [0, 5], [[1, 2], [3, 4]]),
        ("t,a,b / 0,1,2 / 5,3,4", {"y": "b"}, [0, 5], [2, 4]),
        ("a,t / 1,0 / 3,5", {"x": "t"}, [0, 5], [1, 3]),
        ("day,at,a / 2024-01-01,23:00,1 / 2024-01-02,00:00,3", {"unit": "h"}, [0, 1], [1, 3]),
        ("stamp a / 2024-01-01 23:00 1 / 2024-01-02 00:00 3", {"unit": "15min"}, [0, 4], [1, 3]),
        ("day,a / 12/01/2024,1 / 13/01/2024,3", {"unit": "day"}, [0, 1], [1, 3]),
    ],
)
def test_series(file, content, options, times, values):
    found = read_series(file(content), **options)
    assert (times if found[0] is None else found[0].tolist()) == times and found[1].tolist() == values
    assert (found[0] is None) == (times is None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("38,5 / 39,25", "row 1: '38,5' is ambiguous"),
        ("price\n1\n2\n\n4", "row 4: The value of 'price' is missing"),
        ('price\n1\n2\n""\n4', "row 4: The value of 'price' is missing"),
        ('price\n""\n2\n4', "row 2: The value of 'price' is missing"),
        ("price / about 1 / 2 / 4", "row 2: .*'about 1'"),
        ("day,a / 45302,1 / 45303,3", "row 2: '45302' may be a spreadsheet's number for a date"),
        ("t,a / 0, / 1,", "row 2: The value of 'a' is missing"),
        ("1,2,3,4", "transpose"),
        ("day,a / 01/01/2024,1 / 01/02/2024,3", "row 3: '01/02/2024' is ambiguous"),
        ("day,a / 2024-02-28,1 / 2024-02-30,3", "row 3: There is no date"),
        ("day,a / 2024-02-28,1 / Total,3", "row 3: 'Total' is not a date"),
        ("t,a / 2024-10-27 02:00,1 / 2024-10-27 02:00,3", "row 3: .* repeats .* clocks went back"),
        ("t,a / 2024-01-01 00:00,1 / 2024-01-01 01:00,", "row 3: The value of 'a' is missing"),
    ],
)
def test_series_that_are_refused(file, content, message):
    with pytest.raises(oc.ModelError, match=message):
        read_series(file(content), unit="h")


def test_workbooks(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    prices = book.active
    prices.title = "Prices"
    for row in (["Day ahead"], [], [None, "stamp", "price (€/MWh)"]):
        prices.append(row)
    for hour, price in enumerate([1.234, 0.1, 40]):
        prices.append([None, dt.datetime(2024, 1, 1, 23) + dt.timedelta(hours=hour), price])
    book.create_sheet("Empty")
    book.save(path)
    times, values, start = read_series(path, unit="h")
    assert (times.tolist(), values.tolist()) == ([0, 1, 2], [1.234, 0.1, 40])
    assert start == np.datetime64("2024-01-01T23:00")

    thrust = book.create_sheet("Thrust")
    for row in ([], [None, None, 0, 10], [None, 0, 1, 2], [None, 0.5, 3, 4]):
        thrust.append(row)
    prices["C5"] = None
    book.save(path)
    for sheet in ("thrust", 2):
        found = read_columns(path, None, sheet=sheet)
        assert found.matrix and found.values.tolist() == [[0, 0, 10], [0, 1, 2], [0.5, 3, 4]]
    for sheet, message in [
        (None, "'Prices', 'Thrust'. Choose"),
        ("Trust", "'Thrust'"),
        (0, "row 5: .*missing"),
    ]:
        with pytest.raises(oc.ModelError, match=message):
            read_columns(path, None, sheet=sheet, unit="h")

    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("notes.txt", " " * 100_000)
    with pytest.raises(oc.ModelError, match="not a workbook"):
        read_columns(path, None)
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1000)
    with pytest.raises(oc.ModelError, match="unpacks to more"):
        read_columns(path, None)


def test_dates_from_python_numpy_and_pandas():
    local = pd.date_range(
        "2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin"
    )  # the clocks go forward
    naive = pd.date_range("2024-01-01", periods=3, freq="h")
    spans = naive - naive[0]
    for values in (
        local,
        list(local),
        pd.Series(local),
        naive.to_numpy(),
        naive.to_period(),
        spans,
        list(spans),
    ):
        assert is_dated(values) and elapsed(values, "h").tolist() == [0, 1, 2]
    assert elapsed([dt.date(2024, 2, 28), dt.date(2024, 3, 1)], "day").tolist() == [0, 2]
    assert not any(map(is_dated, ([0, 1], np.arange(3), pd.RangeIndex(3), [], 2.0)))
    with pytest.raises(oc.ModelError, match="row 1 .* is missing"):
        elapsed(pd.DatetimeIndex(["2024-01-01", None]), "h")
    with pytest.raises(oc.ModelError, match="Unknown unit of time 'hours_'"):
        elapsed(naive, "hours_")
