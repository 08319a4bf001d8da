import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from tests.plants import make_readings
from zoo.data.table import concatenate_tables
from zoo.live.skips import SkipCounter
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import ParseContext, TextParser

FRAME = make_readings(40).round(3).rename_axis("time")
HEADER, *ROWS = FRAME.to_csv().splitlines(keepends=True)
TEXTS = {
    "plain": FRAME.to_csv().encode(),
    "german": FRAME.rename(columns={"a": "Öl °C"})
    .to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", lineterminator="\r\n")
    .encode("cp1252"),
    "utf-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "preamble": f"Logger 7\n\n{HEADER},bar,kW,V\n{''.join(ROWS)}".encode("utf-8-sig"),
    "bare returns": FRAME.to_csv(lineterminator="\r").encode(),
    "no times": FRAME.to_csv(index=False).encode(),
    "a sensor that starts down": FRAME.assign(a=FRAME.a.mask(FRAME.index.minute < 12))
    .to_csv(na_rep="Calc Failed")
    .encode(),
    "json": FRAME.reset_index().to_json(orient="records", lines=True, date_format="iso").encode(),
    "long": FRAME.rename_axis(columns="tag").stack().rename("value").to_csv().encode(),
}


def read_in_pieces(content, size, skips=None, **options):
    """Parses each piece with a new parser, as after a restart."""
    state, unused, tables = None, b"", []
    for first in range(0, len(content), size):
        context = ParseContext("log", TableOptions(**options), None, skips or pytest.fail)
        parser = TextParser(context, state)
        unused += content[first : first + size]
        used, table = parser.parse(unused, is_idle=first + size >= len(content))
        unused, state = unused[used:], json.loads(json.dumps(parser.to_json()))
        tables.append(table)
    return concatenate_tables(
        [table for table in (*tables, parser.pop_rows(flush=True)) if table is not None]
    )


@pytest.mark.parametrize("size", [61, 10_000])
@pytest.mark.parametrize("name", TEXTS)
def test_a_text_in_pieces_reads_as_the_whole_file_does(name, size, tmp_path):
    (path := tmp_path / "log.txt").write_bytes(TEXTS[name])
    whole, table = zoo.read(path), read_in_pieces(TEXTS[name], size)
    assert table.names == whole.names
    np.testing.assert_array_equal(table.values, whole.values)
    assert table.times is whole.times is None or table.times.equals(whole.times)


BAD = ["rubbish\n", "2025-01-01 00:1\n", 'x",1,2,3\n', "soon,1,2,3\n", ROWS[0][:-1] + ",4,5\n"]


@given(st.dictionaries(st.integers(9, 39), st.sampled_from(BAD), max_size=4))
def test_bad_lines_are_counted_and_spoil_no_others(bad):
    text, skips = HEADER + "".join(bad.get(i, "") + r for i, r in enumerate(ROWS)), SkipCounter(len)
    np.testing.assert_array_equal(read_in_pieces(text.encode(), 700, skips).values, FRAME)
    assert skips.counts().get("bad", 0) == len(bad)


def test_decimal_commas_that_come_late_are_not_thousands():
    text = "a;b\n" + "1;2\n" * 20 + "1,5;2\n1,250;2\n"
    assert read_in_pieces(text.encode(), 6).values[-2:, 0].tolist() == [1.5, 1.25]


def test_the_hour_that_comes_twice_survives_restarts():
    times = pd.date_range("2024-10-26 22:00", periods=24, freq="15min", tz="UTC")
    local = times.tz_convert("Europe/Berlin").tz_localize(None)
    text = pd.DataFrame({"time": local, "a": 1.5}).to_csv(index=False).encode()
    assert read_in_pieces(text, 24, timezone="Europe/Berlin").times.equals(times)


def test_dates_that_read_two_ways_ask_for_the_flag():
    text = FRAME.to_csv(date_format="01/02/2025 %H:%M").encode()
    with pytest.raises(zoo.InputError, match="--dayfirst"):
        read_in_pieces(text, 500)
    assert read_in_pieces(text, 500, dayfirst=True).times[0].month == 2


@pytest.mark.parametrize("size", [40, 10_000])
@pytest.mark.parametrize("stray", [b"logger starting\n", b'{"online": true}\n'])
def test_a_stray_first_line_does_not_fix_the_schema_of_json_lines(stray, size):
    skips = SkipCounter(len)
    np.testing.assert_array_equal(read_in_pieces(stray + TEXTS["json"], size, skips).values, FRAME)
    assert skips.counts() == {"bad": 1}
