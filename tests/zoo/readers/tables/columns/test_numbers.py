"""Numbers, and the decimal mark that a whole column decides."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from zoo.errors import InputError, InputWarning


def write_column(cells):
    return "a;b\n" + "".join(f"{cell};1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["40000000.1", "0.35161290322580707"], [4e7 + 0.1, 0.35161290322580707]),
        (["1,234", "0,5", "-4,3E-04"], [1.234, 0.5, -4.3e-4]),
        (["1,234", "0.5", "1,234,567.5"], [1234, 0.5, 1234567.5]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1 234,5", "1'234,5", "\u22122,5", "+3"], [1234.5, 1234.5, -2.5, 3]),
        (["1.5", "(2.5)", "3.5-", "\uff14.\uff15"], [1.5, -2.5, -3.5, 4.5]),
        (["1", "Calc Failed", "-", "inf", "#N/A", "1e999"], [1] + [np.nan] * 5),
    ],
)
def test_numbers(read, cells, values):
    assert_array_equal(read(write_column(cells)).values[:, 0], values)


def test_a_malformed_reading_is_missing_with_a_warning(read):
    with pytest.warns(InputWarning, match="'2.5 kW'"):
        assert_array_equal(read(write_column(["1.5", "2.5 kW"])).values[:, 0], [1.5, np.nan])


def test_an_ambiguous_decimal_mark_needs_another_column_or_the_flag(read):
    with pytest.raises(InputError, match=r"line 3.*--decimal"):
        read(write_column(["987", "1.234"]))
    assert read(write_column(["987", "1.234"]), decimal=",").values[1, 0] == 1234
    assert read(write_column(["987", "1.234"]), decimal=".").values[1, 0] == 1.234
    assert read("a;b\n987;0,5\n1.234;1\n").values[1, 0] == 1234


@pytest.mark.parametrize("mark", ".,")
def test_a_long_column_shows_its_thousands(read, mark):
    values = list(range(700, 6000, 97))
    assert (
        read(write_column(f"{n:,}".replace(",", mark) for n in values)).values[:, 0].tolist()
        == values
    )


def test_the_last_row_can_settle_the_mark(read, small_blocks):
    assert read(write_column(["1.234"] * 400 + ["0,5"])).values[:, 0].tolist() == [1234] * 400 + [
        0.5
    ]
