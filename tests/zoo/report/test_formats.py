import pytest

from zoo.report import formats


@pytest.mark.parametrize(
    ("milliseconds", "text"),
    [(20, "20 ms"), (1500, "1.5 s"), (90_000, "1 min 30 s"), (86_460_000, "1 d")],
)
def test_duration(milliseconds, text):
    assert formats.format_duration(milliseconds) == text


def test_number_keeps_the_digits_that_vary():
    assert formats.format_number(4e7 + 0.125, spread=0.2) == "40,000,000.125"
    assert formats.format_number(1234.5678) == "1,235"
    assert formats.format_number(1e30) == "1e+30"


def test_percent_does_not_round_to_none_or_all():
    shares = [0, 1e-6, 0.25, 1 - 1e-6, 1, None]
    texts = ["0.0%", "<0.1%", "25.0%", ">99.9%", "100.0%", formats.MISSING]
    assert [formats.format_percent(share) for share in shares] == texts
