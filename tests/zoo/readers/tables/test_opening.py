"""Packed files, workbooks, Parquet, JSON Lines, several files and standard input."""

import bz2
import datetime
import decimal
import gzip
import io
import json
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

import zoo
from zoo.cli.main import main
from zoo.errors import InputError, InputWarning
from zoo.readers.tables import TableOptions, describe_table, read_columns, read_table

TIMES = pd.date_range("2024-03-01", periods=72, freq="h", name="time")
FRAME = pd.DataFrame({"a": 1 + np.arange(72) / 8, "b": np.arange(72) * 3}, TIMES)
CSV = FRAME.to_csv().encode()
pytestmark = pytest.mark.filterwarnings("error")


def check(table):
    assert table.names == ("a", "b")
    assert list(table.times) == list(TIMES)
    assert_array_equal(table.values, FRAME)


def make_zip(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def json_lines(frame):
    return frame.reset_index().to_json(orient="records", lines=True, date_format="iso").encode()


SHEET = [["time", "a", "b"], *FRAME.itertuples(name=None)]
FORMATS = {
    "gzip": lambda: gzip.compress(CSV),
    "gzip of UTF-16": lambda: gzip.compress(CSV.decode().encode("utf-16")),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: make_zip(**{"../../x.csv": CSV, "__MACOSX/._x.csv": b"\0", "README.txt": b"Hi"}),
    "workbook": lambda: workbook(Data=[["Report"], [], *SHEET]),
    "parquet": lambda: FRAME.to_parquet(),
    "parquet with old row numbers": lambda: (
        FRAME.reset_index().sample(frac=1, random_state=0).to_parquet()
    ),
    "json lines": lambda: json_lines(FRAME),
    "gzip of json lines": lambda: gzip.compress(json_lines(FRAME)),
    "json array": lambda: (
        FRAME.reset_index().to_json(orient="records", date_format="iso", indent=1).encode()
    ),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_is_detected_by_its_content(read, kind, tmp_path):
    check(read(FORMATS[kind]()))
    assert [path.name for path in tmp_path.iterdir()] == ["plant.csv"]


@pytest.mark.parametrize("kind", ["gzip", "xz", "zip", "workbook", "parquet", "json array"])
def test_a_truncated_file_is_refused(read, kind):
    with pytest.raises(InputError, match=r"plant\.csv"):
        read(FORMATS[kind]()[:-40])


def test_sheets(read):
    content = workbook(About=[["Serial", 2041]], Data=SHEET, Other=[["c"], [1.234], [2]])
    with pytest.warns(InputWarning, match="'Data' is read, and 'About', 'Other' left out"):
        check(read(content))
    assert read(content, sheet="other", decimal=",").values.tolist() == [[1.234], [2]]
    with pytest.raises(InputError, match="--sheet one of 'About'"):
        read(content, sheet="Absent")


def test_a_sheet_with_typed_and_written_cells(read):
    day = datetime.date(2024, 3, 14)
    rows = [[day, datetime.time(10, i), 1.234, "0,5", ["#N/A", True][i]] for i in range(2)]
    table = read(workbook(Data=[["Date", "Time", "a", "b", "c"], [None, None, "kW", "V"], *rows]))
    assert_array_equal(table.values, [[1.234, 0.5, np.nan], [1.234, 0.5, 1]])
    assert (str(table.times[1]), table.units) == ("2024-03-14 10:01:00", {"a": "kW", "b": "V"})


def test_dates_that_a_spreadsheet_half_converted_are_warned_of(read):
    with pytest.warns(InputWarning, match="swapped day and month"):
        read(workbook(Data=[["time", "a"], [datetime.date(2024, 12, 3), 1], ["13/03/2024", 2]]))


def test_parquet_types(read):
    content = io.BytesIO()
    columns = {
        "day": [datetime.date(2024, 3, 14)] * 2,
        "exact": [decimal.Decimal("1.1"), None],
        "pump": [{"on": True}, {"on": False}],
        "coded": pa.array(["1.5", "Bad"]).dictionary_encode(),
        "spectrum": [[1, 2], [3]],
    }
    pyarrow.parquet.write_table(pa.table(columns), content)
    table = read(content.getvalue())
    assert (table.names, list(table.ignored)) == (("exact", "pump.on", "coded"), ["spectrum"])
    assert_array_equal(table.values, [[1.1, 1, 1.5], [np.nan, 0, np.nan]])


def test_json_lines_may_vary_and_end_half_written(read):
    text = (
        '{"ts":1710410400,"a":1.234,"c":"0,5"}\n\n{"ts":1710410460,"a":"Bad","x":{"b":2}}\n{"ts":17'
    )
    with pytest.warns(InputWarning, match="line 4"):
        table = read(text)
    assert table.names == ("a", "c", "x.b")
    assert_array_equal(table.values, [[1.234, 0.5, np.nan], [np.nan, np.nan, 2]])
    with pytest.raises(InputError, match="line 2"):
        read('{"a":1}\n[2]\n')


@pytest.fixture
def days(tmp_path):
    """Writes a file for each day. None of them shows by itself whether the day comes first."""
    paths = [tmp_path / f"day {i}.csv" for i in (9, 10, 11)]
    for path, (_, day), order in zip(
        paths, FRAME.groupby(TIMES.day), ["ab", "ba", "ab"], strict=True
    ):
        day[list(order)].to_csv(path, date_format="%d/%m/%Y %H:%M")
    return paths


def test_several_files_are_one_series(days, tmp_path):
    (tmp_path / "._day 9.csv").write_bytes(b"\0\5\26\7")
    (tmp_path / "scores.csv").write_text("score\n1\n")
    for source in (days[::-1], [*days, days[0]], tmp_path, str(tmp_path / "day*.csv")):
        check(zoo.read(source))
    with pytest.raises(InputError, match="--dayfirst"):
        read_table(days[1])


def test_an_error_names_its_file_among_several(days):
    days[1].write_text(days[1].read_text().replace("02/03/2024 05:00", "soon"))
    with pytest.raises(InputError, match=r"day 10\.csv, line 7"):
        read_table(days)


@pytest.mark.parametrize("text", ["", "time,a,b\n", "Ask the night shift.\nThey know.\n"])
def test_a_file_with_no_table_is_passed_over_with_a_warning(days, tmp_path, text):
    (tmp_path / "day 12.txt").write_text(text)
    with pytest.warns(InputWarning, match="day 12"):
        check(read_table(tmp_path))


def test_files_of_other_formats_and_columns(tmp_path):
    FRAME[:30].to_csv(tmp_path / "1.csv", sep=";", decimal=",")
    FRAME[30:].to_parquet(tmp_path / "2.parquet")
    check(read_table(tmp_path))
    FRAME[30:].assign(c=1).to_parquet(tmp_path / "2.parquet")
    with pytest.warns(InputWarning, match="1.csv lacks 'c'"):
        assert describe_table(read_table(tmp_path))["signals"]["c"]["count"] == 42
    check(read_table(tmp_path, TableOptions(ignore="c")))


def test_a_file_for_each_signal(tmp_path):
    for name in FRAME:
        FRAME[name].to_csv(tmp_path / f"{name}.csv")
    check(read_table(tmp_path))


def test_files_that_disagree(tmp_path):
    one, other = tmp_path / "1.csv", tmp_path / "2.csv"
    one.write_bytes(CSV)
    other.write_bytes(CSV)
    with pytest.warns(InputWarning, match="overlap"):
        assert len(read_table(tmp_path)) == 144
    one.write_bytes(CSV.replace(b"b\n", b"b\n,kW,V\n"))
    other.write_bytes(CSV.replace(b"b\n", b"b\n,W,V\n"))
    with pytest.raises(InputError, match="'a' in W"):
        read_table(tmp_path)
    other.write_text("c\n1\n")
    with pytest.raises(InputError, match="no times"):
        read_table(tmp_path)


def test_files_with_no_time_follow_in_natural_order(tmp_path):
    for i in (10, 2):
        (tmp_path / f"run{i}.csv").write_text(f"score\n{i}\n")
    assert read_table(tmp_path).values.tolist() == [[2], [10]]
    assert read_columns(tmp_path).parse_numbers("score").tolist() == [2, 10]


def test_the_command_takes_several_files_and_standard_input(days, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV))))
    for arguments in (["-"], list(map(str, days))):
        assert main(["inspect", *arguments, "--json"]) == 0
        assert json.loads(capsys.readouterr().out) == describe_table(read_table(FRAME))
    check(read_table(io.StringIO(CSV.decode())))
