"""Where the table stands in the text, and which columns are signals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zoo.errors import InputError, InputWarning
from zoo.readers.tables import TableOptions, read_table

ROWS = "2024-03-14 10:00,1.5,7\n2024-03-14 10:01,2.5,8\n"
PLAIN = "time,a,b\n" + ROWS
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.rstrip(),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", "\n\n,,\n"),
        PLAIN + "\0\0\0\0\0\0",
        "sep=|\n" + PLAIN.replace(",", "|"),
        "Plant report,,\nSite,North,\nInterval,60,\n,,\n" + PLAIN,
        "2024-03-15\n" + PLAIN,
        "Site,North,Roof\n" + PLAIN,
        "# " + PLAIN,
        PLAIN.replace("7\n", "7\n# restarted\ntime,a,b\n"),
        '"time", "a", "b"\n"2024-03-14 10:00", "1.5", "7"\n"2024-03-14 10:01", "2.5", "8"\n',
        'time,a,b,note\n2024-03-14 10:00,1.5,7,"two\nlines"\n2024-03-14 10:01,2.5,8,5" pipe\n',
        ",time,a,b\n0,2024-03-14 10:00,1.5,7\n1,2024-03-14 10:01,2.5,8\n",
        "Date,Time,a,b\n" + ROWS.replace(" ", ","),
        PLAIN.replace("7\n", "7\n" + "\0" * 50),
        "Setting,on\n" * 700 + PLAIN,
    ],
)
def test_the_table_is_found(read, text):
    table = read(text)
    assert table.names == ("a", "b")
    assert table.values.tolist() == [[1.5, 7], [2.5, 8]]
    assert list(table.times) == list(pd.date_range("2024-03-14 10:00", periods=2, freq="min"))


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1.5,2\n3,4\n", ("0", "1"), [[1.5, 2], [3, 4]]),
        ("0,1\n1.5,2\n3.5,4\n", ("0", "1"), [[1.5, 2], [3.5, 4]]),
        ("0,1\n", ("0", "1"), [[0, 1]]),
        ("flow\n1,5\n2,25\n", ("flow",), [[1.5], [2.25]]),
        ("Report\nFlow rate\n1\n2\n", ("Flow rate",), [[1], [2]]),
        ("flow\nBad\n2\n", ("flow",), [[np.nan], [2]]),
        ("a,b\nBad,Bad\n1,2\n", ("a", "b"), [[np.nan, np.nan], [1, 2]]),
        ("a,b\n1,2\n3,Calc Failed\n,No Data\n", ("a", "b"), [[1, 2], [3, np.nan], [np.nan] * 2]),
        ("Gain,2\n\na,b,c\n1.5,2,3\n", ("a", "b", "c"), [[1.5, 2, 3]]),
        ("Time,10:00\nx,y,z\n1.5,2,3\n4,5,6\n", ("x", "y", "z"), [[1.5, 2, 3], [4, 5, 6]]),
        ("V,A\n1,2\n", ("V", "A"), [[1, 2]]),
        ("time,101,102\n" + ROWS, ("101", "102"), [[1.5, 7], [2.5, 8]]),
        ("time,T,T\n" + ROWS, ("T", "T (2)"), [[1.5, 7], [2.5, 8]]),
    ],
)
def test_headers(read, text, names, values):
    table = read(text)
    assert table.names == names
    assert_array_equal(table.values, values)


def test_units_come_from_their_row_or_the_name(read):
    assert read("time,a,b\n,[kW],°C\n,Avg,Max\n" + ROWS).units == {"a": "kW", "b": "°C"}
    assert read("time,a (m/s),b (Avg)\n" + ROWS).units == {"a (m/s)": "m/s"}


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Température °C", "cp1252"),
        ("Größe µS", "cp1252"),
        ("Wind Direction (°)", "gbk"),
        ("T (℃)", "gbk"),
        ("T (℃)", "cp932"),
        ("T °C", "cp850"),
        ("温度", "gbk"),
        ("Température °C", "gbk"),
        ("有功功率(kW)", "gbk"),
        ("電壓 發電量", "big5"),
        ("気温", "cp932"),
        ("온도", "cp949"),
        ("Moc łączna", "cp1250"),
        ("Температура воды", "cp1251"),
        ("Θερμοκρασία", "cp1253"),
        ("Sıcaklık", "cp1254"),  # noqa: RUF001
        ("温度", "utf-16-be"),
    ],
)
def test_encodings_without_a_mark(write, name, encoding):
    assert read_table(write(f"time,{name},b\n{ROWS}", encoding)).names == (name, "b")


@pytest.mark.parametrize("footer", ["Total,4,15\n", "\n2 rows exported\n", ",4,15\nEnd\n"])
def test_a_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(InputWarning, match="footer"):
        assert read(PLAIN + footer).values.tolist() == [[1.5, 7], [2.5, 8]]


def test_a_short_row_is_kept_with_a_warning(read):
    with pytest.warns(InputWarning, match="line 4"):
        assert_array_equal(read(PLAIN + "2024-03-14 10:02,3").values[2], [3, np.nan])


def test_a_blank_row_that_may_be_a_sample_is_left_out_with_a_warning(read):
    with pytest.warns(InputWarning, match="line 3"):
        assert read("a,b\n1,2\n,\n3,4\n").values.tolist() == [[1, 2], [3, 4]]


def test_a_stray_byte_does_not_change_the_encoding(read):
    assert read("Température,note\n1,x".encode() + b"\xff\n").names == ("Température",)


def test_roles(read):
    rows = "".join(f"{i},{i + 9},5,on,,{i / 4},0\n" for i in range(4))
    table = read("Record,meter,setpoint,state,spare,Anomaly,CHANGEPOINT\n" + rows)
    assert table.names == ("meter", "setpoint")
    assert table.times is None
    assert table.labels.tolist() == [0, 0, 1, 1]
    assert table.ignored == {
        "Record": "a row counter",
        "state": "text, such as 'on'",
        "spare": "empty",
        "CHANGEPOINT": "ground truth",
    }


def test_options_override(read):
    text = "when,a,b,c,fault\n10,1,,3,Normal\n5,4,,6,TRUE\n7,0,,0,\n"
    table = read(text, signals=("c", "b"), time_column="when", label_column="fault")
    assert_array_equal(table.values, [[6, np.nan], [0, np.nan], [3, np.nan]])
    assert table.labels.tolist() == [1, -1, 0]
    assert table.ignored == {"a": "not among --signals"}
    assert read(PLAIN, ignore="a").names == ("b",)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,a\n", {}, "no rows"),
        ("TOA5,Mast,69096\nTIMESTAMP,a,b\nTS,V,A\n", {}, "no rows"),
        (b"PK\x03\x04abc", {}, "damaged"),
        (b"%PDF-1.4", {}, "binary"),
        ("<html><table>", {}, "web page"),
        ("a   b   c\n1   2   3\n4       6\n7   8   9\n", {}, "line 3: a cell is blank"),
        ("time,a\n2024-03-14,1,5\n2024-03-15,2,25\n", {}, "line 2: 3 cells"),
        ("a,b\n1,2\n3,4\nb,a\n5,6\n", {}, "another header"),
        ("a,b\nx,y\n", {}, "no numeric column"),
        ("time,a,b\nsoon,1,2\n" + ROWS, {}, "line 2, column 'time': 'soon'"),
        ("time,a,b\n2024-02-30,1,2\n" + ROWS, {}, "line 2"),
        (PLAIN + "\n,1,2\n" + ROWS, {}, "line 5"),
        (PLAIN + "2024-03-14 10:02,1,5,7\n" + ROWS, {}, "line 4: 4 cells"),
        (PLAIN + '2024-03-14 10:02,1,"5\n' + ROWS, {}, "line 4: a quote"),
        ("a,label\n1,maybe\n", {}, "line 2, column 'label'"),
        ("a,label\n1,0\n1,-1\n", {}, "line 3, column 'label'"),
        (PLAIN, {"signals": ["z"]}, "no column 'z'; give --signals"),
        ("é,b\n1,2\n", {"encoding": "ascii"}, "--encoding"),
    ],
)
def test_mistakes_are_one_line(read, content, options, message):
    with pytest.raises(InputError, match=message) as error:
        read(content, **options)
    assert "plant.csv" in str(error.value)
    assert "\n" not in str(error.value)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="holds no table"):
        read_table(tmp_path)


@pytest.mark.parametrize("option", ["timezone", "decimal", "encoding", "missing"])
def test_bad_options_name_their_flag(option):
    with pytest.raises(InputError, match=f"--{option}"):
        TableOptions(**{option: "Mars"})
