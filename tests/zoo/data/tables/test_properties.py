"""One table in random dialects, and damaged files."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from zoo.data.tables import read_table
from zoo.errors import InputError

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=120,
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
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=one_of(",", ";", "\t"),
        lineterminator=one_of("\n", "\r\n", "\r"),
        quoting=one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    ).writerows(
        [
            *one_of([], [["Plant export"], ["Interval", "600"], []]),
            [one_of("time", "Zeit", ""), *NAMES],
            *one_of([], [["", "kW", "°C"]]),
            *draw(st.permutations(rows)),
            *one_of([], [[], ["Total", "1", "2"]]),
        ]
    )
    return text.getvalue().encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252")), times, values


@seeded
@given(tables_in_dialects())
def test_every_dialect_gives_the_same_table(write, case):
    content, times, values = case
    table = read_table(write(content))
    assert table.names == NAMES
    assert list(table.times) == list(times)
    assert_array_equal(table.values, values)


@seeded
@given(tables_in_dialects(), st.integers(0, 300), st.integers(0, 300), st.binary(max_size=4))
def test_damage_gives_a_table_or_our_own_error(write, case, start, length, noise):
    content = case[0][:start] + noise + case[0][start + length :]
    with contextlib.suppress(InputError):
        assert not np.isinf(read_table(write(content)).values).any()
