import json
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import ParseContext, assembly
from zoo.readers.tables.incremental.assembly import RowAssembler
from zoo.readers.tables.incremental.scans import Sample
from zoo.readers.tables.long.alignment import Samples, align

MS, SECOND, NAN = 10**6, 10**9, np.nan
CLOCK = types.SimpleNamespace(now=0.0, monotonic=lambda: CLOCK.now)


@pytest.fixture(autouse=True, scope="module")
def simulate_clock():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "time", CLOCK)
        yield


class Harness:
    """Drives an assembler on a simulated clock."""

    def __init__(self, signals="abc", uses_arrival_times=False, **settings):
        CLOCK.now = 0.0
        self.skipped, self.tables, self._settings = [], [], settings
        self._context = ParseContext(
            "s",
            TableOptions(),
            signals and tuple(signals),
            lambda kind, _: self.skipped.append(kind),
        )
        self.restart(None)
        self.assembler.uses_arrival_times = uses_arrival_times

    def restart(self, state):
        saved = json.loads(json.dumps(state, allow_nan=False))
        self.assembler = RowAssembler(self._context, saved, **self._settings)

    def add(self, samples=(), after=0.0, flush=False):
        CLOCK.now += after
        self.assembler.add(Sample(*sample) for sample in samples)
        if (table := self.assembler.pop_rows(flush)) is not None:
            self.tables.append(table)
        return [row for table in self.tables for row in table.values.tolist()]


def make_scans(first, end, tags="abc", step=SECOND, apart=3 * MS):
    return [
        (t, i * step + j * apart, float(i)) for i in range(first, end) for j, t in enumerate(tags)
    ]


@given(st.integers(0, 99), st.integers(1, 40), st.sampled_from([0, 3 * MS]))
def test_rows_equal_those_of_a_file_however_samples_are_split_and_restored(seed, size, apart):
    random = np.random.default_rng(seed)
    samples = [
        (tag, i * SECOND + j * apart, NAN if random.random() < 0.1 else random.normal())
        for i in range(60)
        for j, tag in enumerate("abc")
        # One is steady and then fails, and one reports by exception.
        if (tag == "a" or (tag == "b" and i < 40) or (tag == "c" and i in (0, 7, 9, 22, 41, 44)))
    ]
    harness = Harness()
    for start in range(0, len(samples), size):
        harness.add(samples[start : start + size], after=0.3 * (seed % 3))
        harness.restart(harness.assembler.to_json())
    tags, times, values = map(np.array, zip(*samples, strict=True))
    columns, labels = np.unique(tags, return_inverse=True)[1], np.zeros(len(tags), np.int8)
    expected = align(Samples(times, columns, values, ~np.isnan(values), labels), 3, "s")
    np.testing.assert_array_equal(harness.add(flush=True), expected.values)
    assert [time for table in harness.tables for time in table.times.asi8] == list(expected.times)


def test_a_complete_scan_is_a_row_at_once_and_a_partial_one_after_a_timeout():
    harness = Harness()
    assert harness.add(make_scans(0, 1, apart=0)) == [[0, 0, 0]]
    assert len(harness.add(make_scans(1, 2, "a"))) == 1
    assert harness.add(after=1.1)[1:] == [[1, 0, 0]]


def test_the_rest_of_a_scan_is_waited_for_longer():
    harness = Harness()
    harness.add(make_scans(0, 4, apart=0) + make_scans(4, 5, "a"))
    assert len(harness.add(after=3)) == 4
    assert harness.add(make_scans(4, 5, "bc", apart=0) + make_scans(5, 6, "a"))[4:] == [[4, 4, 4]]
    assert len(harness.add(after=6)) == 6


def test_tags_that_come_one_after_another_are_put_in_time_order():
    harness = Harness()
    for tag in "abc":
        rows = harness.add(make_scans(0, 9, tag), after=0.2)
    assert rows == [[i, i, i] for i in range(9)]


@pytest.mark.parametrize("step", [MS, 10 * SECOND])
def test_scans_timed_by_arrival_stay_complete_through_stalls_and_losses(step):
    samples = make_scans(0, 12, step=step, apart=MS // 4)
    samples = [(t, time + SECOND * (i > 16), v) for i, (t, time, v) in enumerate(samples)]
    del samples[24]
    rows = np.array(Harness(uses_arrival_times=True).add(samples))
    assert rows[:, 1].tolist() == rows[:, 2].tolist() == list(range(12))
    assert np.delete(rows[:, 0], 8).tolist() == [*range(8), 9, 10, 11]


def test_a_source_that_reports_every_change_holds_for_ever():
    samples = make_scans(0, 9, "ab") + make_scans(9, 20, "a")
    assert Harness("ab", reports_changes=True).add(samples, flush=True)[-1] == [19, 8]
    assert np.isnan(Harness("ab").add(samples, flush=True)[-1][1])


def test_late_and_repeated_samples():
    harness = Harness("ab")
    harness.add([("a", 0, 0), ("b", 0, 0), ("a", 5 * SECOND, 1)], flush=True)
    harness.add([("a", 5 * SECOND, 1), ("a", SECOND, 9), ("b", 2 * SECOND, 7)], flush=True)
    assert sorted(harness.skipped) == ["late", "late", "repeated"]
    assert harness.add([("a", 9 * SECOND, 2)], flush=True) == [[0, 0], [1, 0], [2, 7]]


def test_signals_are_fixed_after_a_scan_and_a_quiet_time():
    harness = Harness(None)
    assert not harness.add([*make_scans(0, 1, "ab"), ("text", 0, None), ("label", 0, 1)])
    assert not harness.add(after=60)
    assert not harness.add(make_scans(1, 2, "abc"))
    assert len(harness.add(after=3)) == 2
    with pytest.warns(zoo.InputWarning, match="'d' is left out"):
        harness.add(make_scans(2, 3, "abcd"), flush=True)
    assert {table.names for table in harness.tables} == {("a", "b", "c")}


def test_each_asset_has_its_own_rows():
    harness = Harness("ab")
    rows = harness.add([("a", 5, 1, "x"), ("a", 0, 2, "y"), ("b", 5, 3, "x"), ("b", 0, 4, "y")])
    assert dict(zip(harness.tables[0].assets, rows, strict=True)) == {"x": [1, 3], "y": [2, 4]}


def test_the_buffer_is_bounded(monkeypatch):
    monkeypatch.setattr(assembly, "_MAX_BUFFERED", 10)
    for signals, value in (("ab", 1.0), (None, 1.0), (None, None)):
        harness = Harness(signals)
        harness.add([("a", i * SECOND, value) for i in range(50)])
        assert len(harness.assembler.to_json()["waiting"]) <= 10
