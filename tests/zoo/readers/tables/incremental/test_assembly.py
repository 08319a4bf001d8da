import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental import assembly
from zoo.readers.tables.incremental.assembly import Assembler, Sample
from zoo.readers.tables.long.alignment import Samples, align

MS, SECOND, NAN = 10**6, 10**9, np.nan


class Bench:
    """An assembler with a clock that the test turns."""

    def __init__(self, signals="abc", stamped=False, **settings):
        self.now, self.skipped, self.tables = 0.0, [], []
        self._signals, self._settings = signals and tuple(signals), settings
        self.restart(None)
        self.assembler.stamped = stamped

    def restart(self, state):
        self.assembler = Assembler(
            TableOptions(),
            self._signals,
            lambda kind, _: self.skipped.append(kind),
            "s",
            now=lambda: self.now,
            **self._settings,
        )
        self.assembler.restore(json.loads(json.dumps(state, allow_nan=False)))

    def add(self, samples=(), after=0.0, flush=False):
        self.now += after
        self.assembler.add(Sample(*sample) for sample in samples)
        if (table := self.assembler.take(flush)) is not None:
            self.tables.append(table)
        return [row for table in self.tables for row in table.values.tolist()]


def rounds(first, end, tags="abc", step=SECOND, apart=3 * MS):
    return [
        (t, i * step + j * apart, float(i)) for i in range(first, end) for j, t in enumerate(tags)
    ]


@given(st.integers(0, 99), st.integers(1, 40), st.sampled_from([0, 3 * MS]))
def test_rows_equal_a_files_however_samples_are_split_and_restored(seed, size, apart):
    random = np.random.default_rng(seed)
    samples = [
        (tag, i * SECOND + j * apart, NAN if random.random() < 0.1 else random.normal())
        for i in range(60)
        for j, tag in enumerate("abc")
        # One is steady and then fails, and one reports by exception.
        if (tag == "a" or (tag == "b" and i < 40) or (tag == "c" and i in (0, 7, 9, 22, 41, 44)))
    ]
    bench = Bench()
    for start in range(0, len(samples), size):
        bench.add(samples[start : start + size], after=0.3 * (seed % 3))
        bench.restart(bench.assembler.state())
    tags, times, values = map(np.array, zip(*samples, strict=True))
    columns, labels = np.unique(tags, return_inverse=True)[1], np.zeros(len(tags), np.int8)
    expected = align(Samples(times, columns, values, ~np.isnan(values), labels), 3, "s")
    np.testing.assert_array_equal(bench.add(flush=True), expected.values)
    assert [time for table in bench.tables for time in table.times.asi8] == list(expected.times)


def test_a_whole_round_is_a_row_at_once_and_a_part_after_a_wait():
    bench = Bench()
    assert bench.add(rounds(0, 1, apart=0)) == [[0, 0, 0]]
    assert len(bench.add(rounds(1, 2, "a"))) == 1
    assert bench.add(after=1.1)[1:] == [[1, 0, 0]]


def test_the_rest_of_a_round_is_waited_for_longer():
    bench = Bench()
    bench.add(rounds(0, 4, apart=0) + rounds(4, 5, "a"))
    assert len(bench.add(after=3)) == 4
    assert bench.add(rounds(4, 5, "bc", apart=0) + rounds(5, 6, "a"))[4:] == [[4, 4, 4]]
    assert len(bench.add(after=6)) == 6


def test_tags_that_come_one_after_another_are_put_in_time_order():
    bench = Bench()
    for tag in "abc":
        rows = bench.add(rounds(0, 9, tag), after=0.2)
    assert rows == [[i, i, i] for i in range(9)]


@pytest.mark.parametrize("step", [MS, 10 * SECOND])
def test_rounds_by_arrival_stay_whole_through_stalls_and_losses(step):
    samples = rounds(0, 12, step=step, apart=MS // 4)
    samples = [(t, time + SECOND * (i > 16), v) for i, (t, time, v) in enumerate(samples)]
    del samples[24]
    rows = np.array(Bench(stamped=True).add(samples))
    assert rows[:, 1].tolist() == rows[:, 2].tolist() == list(range(12))
    assert np.delete(rows[:, 0], 8).tolist() == [*range(8), 9, 10, 11]


def test_a_source_that_reports_every_change_holds_for_ever():
    samples = rounds(0, 9, "ab") + rounds(9, 20, "a")
    assert Bench("ab", holds=True).add(samples, flush=True)[-1] == [19, 8]
    assert np.isnan(Bench("ab").add(samples, flush=True)[-1][1])


def test_late_and_repeated_samples():
    bench = Bench("ab")
    bench.add([("a", 0, 0), ("b", 0, 0), ("a", 5 * SECOND, 1)], flush=True)
    bench.add([("a", 5 * SECOND, 1), ("a", SECOND, 9), ("b", 2 * SECOND, 7)], flush=True)
    assert sorted(bench.skipped) == ["late", "late", "repeated"]
    assert bench.add([("a", 9 * SECOND, 2)], flush=True) == [[0, 0], [1, 0], [2, 7]]


def test_signals_are_settled_after_a_round_and_a_quiet_time():
    bench = Bench(None)
    assert not bench.add([*rounds(0, 1, "ab"), ("text", 0, None), ("label", 0, 1)])
    assert not bench.add(after=60)
    assert not bench.add(rounds(1, 2, "abc"))
    assert len(bench.add(after=3)) == 2
    with pytest.warns(zoo.InputWarning, match="'d' is left out"):
        bench.add(rounds(2, 3, "abcd"), flush=True)
    assert {table.names for table in bench.tables} == {("a", "b", "c")}


def test_each_asset_has_its_own_rows():
    bench = Bench("ab")
    rows = bench.add([("a", 5, 1, "x"), ("a", 0, 2, "y"), ("b", 5, 3, "x"), ("b", 0, 4, "y")])
    assert dict(zip(bench.tables[0].assets, rows, strict=True)) == {"x": [1, 3], "y": [2, 4]}


def test_what_waits_is_bounded(monkeypatch):
    monkeypatch.setattr(assembly, "_MOST_WAITING", 10)
    for signals, value in (("ab", 1.0), (None, 1.0), (None, None)):
        bench = Bench(signals)
        bench.add([("a", i * SECOND, value) for i in range(50)])
        assert len(bench.assembler.state()["waiting"]) <= 10
