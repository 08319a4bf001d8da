"""One table in random dialects, and damaged files."""

import csv
import gzip
import io
import json
import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from zoo.errors import InputError
from zoo.readers.tables import describe_table, read_table

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=80,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
pytestmark = pytest.mark.filterwarnings("ignore::zoo.errors.InputWarning")
NAMES = ("Power, total", "Température")
SPELLINGS = ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M:%S"]


@st.composite
def tables_in_dialects(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    reading = st.integers(-(10**10), 10**10).map(lambda n: n / 100) | st.just(np.nan)
    values = np.array([*draw(st.lists(st.tuples(reading, reading), max_size=8)), (0.5, 4e7 + 0.1)])
    times = pd.date_range("2024-03-14 23:30", periods=len(values), freq="10min")
    marks = str.maketrans(".,", one_of(".,", ",.", ", ", ".'"))
    number, missing = one_of("{:.2f}", "{:,.2f}", " {:.2f} "), one_of("", "NaN", "Bad", "-")
    rows = [
        [time, *(missing if np.isnan(x) else number.format(x).translate(marks) for x in row)]
        for time, row in zip(times.strftime(one_of(*SPELLINGS)), values, strict=True)
    ]
    header, units = [one_of("time", "Zeit", ""), *NAMES], one_of([], [["", "kW", "°C"]])
    rows = draw(st.permutations(rows))
    if draw(st.booleans()):
        header, units = [header[0], one_of("Tag", "variable"), "Value"], []
        rows = [[row[0], name, row[j]] for j, name in enumerate(NAMES, 1) for row in rows]
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=one_of(",", ";", "\t"),
        lineterminator=one_of("\n", "\r\n", "\r"),
        quoting=one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    ).writerows(
        [
            *one_of([], [["Plant export"], ["Interval", "600"], []]),
            header,
            *units,
            *rows,
            *one_of([], [[], ["Total", "1", "2"]]),
        ]
    )
    content = text.getvalue().encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return one_of(bytes, bytes, lambda data: gzip.compress(data, mtime=0))(content), times, values


@seeded
@given(tables_in_dialects())
def test_every_dialect_gives_the_same_table(write, case):
    content, times, values = case
    table = read_table(write(content))
    assert table.names == NAMES
    assert list(table.times) == list(times)
    assert_array_equal(table.values, values)


def damage(content, rng):
    """Returns the content with a few pieces cut out, overwritten, repeated or inserted."""
    pieces = [
        b"",
        b"\n",
        b"\r",
        b",",
        b";",
        b'"',
        b"\0",
        b"-",
        b"9" * 30,
        b"1e999",
        b"\xff",
        b" ",
        b"#",
    ]
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 1, 1, 2, 10, 100, len(content)])
        noise = rng.choice([*pieces, rng.randbytes(end - start), content[start:end] * 2])
        content = content[:start] + noise + content[end:]
    return content


def check_survives(path):
    try:
        table = read_table(path)
    except InputError as error:
        assert path.name in str(error)
        assert "\n" not in str(error)
        return
    assert not np.isinf(table.values).any()
    assert table.times is None or table.times.is_monotonic_increasing
    assert json.loads(json.dumps(describe_table(table), allow_nan=False))["rows"] == len(table) > 0


@seeded
@given(tables_in_dialects(), st.integers(0, 10**6))
def test_damaged_text_gives_a_table_or_an_input_error(write, case, seed):
    check_survives(write(damage(case[0], random.Random(seed))))


@pytest.mark.parametrize("kind", ["parquet", "excel", "json", "zip", "bz2", "xz"])
def test_a_damaged_binary_file_gives_a_table_or_an_input_error(write, kind):
    frame = pd.DataFrame({"time": pd.date_range("2024-03-14", periods=5), "a": 1.5, "note": "ok"})
    content = io.BytesIO()
    if kind in ("parquet", "excel"):
        getattr(frame, f"to_{kind}")(content)
    elif kind == "json":
        frame.to_json(content, orient="records", lines=True, date_format="iso")
    else:
        names = {"archive_name": "a.csv"} if kind == "zip" else {}
        frame.to_csv(content, compression={"method": kind, **names})
    for seed in range(25):
        check_survives(write(damage(content.getvalue(), random.Random(seed))))
