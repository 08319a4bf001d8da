"""Turns a raw table into signals, in one pass unless late rows overturn an early guess."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from zoo.data.table import SignalTable
from zoo.data.tables.clock import Clock
from zoo.data.tables.labels import parse_labels
from zoo.data.tables.numbers import Tally, likely_decimals, parse_numbers, settle_decimals
from zoo.data.tables.options import TableOptions
from zoo.data.tables.raw import Batch, RawTable, is_text, listing, quote
from zoo.data.tables.roles import Roles, assign_roles, reason_against
from zoo.data.tables.vocabulary import is_tag_name, unit_in_name
from zoo.errors import InputError, InputWarning

_STARTS_LIKE_A_READING = re.compile(r"\W*\d")


class Store(Protocol):
    """Holds parsed rows, in input order, until the whole table has been seen. A list will do."""

    def append(self, rows: SignalTable, /) -> None: ...

    def clear(self) -> None: ...


class Verdict(NamedTuple):
    """Which of the stored columns are signals, and what is known about the table."""

    kept: list[int]
    names: tuple[str, ...]
    units: Mapping[str, str]
    ignored: Mapping[str, str]
    source: str

    def apply(self, rows: SignalTable) -> SignalTable:
        keeps_all = len(self.kept) == rows.values.shape[1]
        return dataclasses.replace(
            rows,
            names=self.names,
            values=rows.values if keeps_all else rows.values.take(self.kept, axis=1),
            units=self.units,
            ignored=self.ignored,
            source=self.source,
        )


def parse_table(raw: RawTable, options: TableOptions, store: Store) -> Verdict:
    """Fills the store with every column that may be a signal, and says which are."""
    batches = raw.batches()
    first = next(batches)
    roles = assign_roles(raw, first, options)
    decimals = _guess_decimals(first, roles, options)
    clock = Clock(raw, roles.time, options) if roles.time else None
    tallies = _fill(store, raw, chain([first], batches), roles, decimals, clock)

    reasons = {j: reason_against(tallies[j], not is_text(first.columns[j])) for j in tallies}
    signals = {j: tallies[j] for j in tallies if options.signals or not reasons[j]}
    verdict = _verdict(raw, roles, list(signals), reasons)

    settled = decimals if options.decimal else decimals | settle_decimals(raw, signals)
    order = clock.correction() if clock else None
    if order or any(settled[j] != decimals[j] and tallies[j].doubtful for j in signals):
        store.clear()
        clock = Clock(raw, roles.time, options, order) if roles.time else None
        _fill(store, raw, raw.batches(), roles, settled, clock)
        if clock:
            clock.correction()
    _warn_of_lost_readings(raw, signals)
    _warn_if_long(raw, first, roles, [j for j in tallies if len(tallies[j].words) > 1], signals)
    return verdict


def _warn_of_lost_readings(raw: RawTable, signals: Mapping[int, Tally]) -> None:
    """A status word is plainly missing, but `12.5 kW` or `<0.1` was meant as a reading."""
    for j, tally in signals.items():
        for word in filter(_STARTS_LIKE_A_READING.match, tally.words):
            warnings.warn(
                f"{raw.source}, column {raw.names[j]!r}: cells like {quote(word)} are read as "
                "missing; leave only the number in them.",
                InputWarning,
                stacklevel=2,
            )
            return


def _warn_if_long(
    raw: RawTable, first: Batch, roles: Roles, worded: list[int], signals: Mapping[int, Tally]
) -> None:
    """Warns of a table with a row for each tag and time, whose one column mixes many sensors."""
    tags = [raw.names[j] for j in worded if j not in signals]
    if not tags or roles.time is None or roles.time.clock_column is not None:
        return
    times = first.columns[roles.time.column]
    if any(map(is_tag_name, tags)) or 2 * len(times.unique()) <= len(times):
        warnings.warn(
            f"{raw.source} seems to hold several sensors, told apart by {listing(tags)}, and is "
            "read as one series; give each sensor a column of its own.",
            InputWarning,
            stacklevel=2,
        )


def _guess_decimals(first: Batch, roles: Roles, options: TableOptions) -> dict[int, str]:
    if options.decimal:
        return dict.fromkeys(roles.candidates, options.decimal)
    tallies = {
        j: parse_numbers(first.columns[j][:256], first.positions)[1] for j in roles.candidates
    }
    return {j: mark or "." for j, mark in likely_decimals(tallies).items()}


def _fill(
    store: Store,
    raw: RawTable,
    batches: Iterator[Batch],
    roles: Roles,
    decimals: Mapping[int, str],
    clock: Clock | None,
) -> dict[int, Tally]:
    names = tuple(raw.names[j] for j in roles.candidates)
    tallies = dict.fromkeys(roles.candidates, Tally())
    for batch in batches:
        times = clock.read(batch) if clock else None
        labels = None if roles.label is None else parse_labels(raw, batch, roles.label)
        values = np.empty((len(batch.positions), len(names)))
        for i, j in enumerate(roles.candidates):
            values[:, i], tally = parse_numbers(batch.columns[j], batch.positions, decimals[j])
            tallies[j] += tally
        values[np.isinf(values)] = np.nan
        store.append(SignalTable(names, values, times, labels))
    return tallies


def _verdict(
    raw: RawTable, roles: Roles, signals: list[int], reasons: Mapping[int, str | None]
) -> Verdict:
    left_out = roles.ignored | {j: why for j, why in reasons.items() if why and j not in signals}
    ignored = {
        raw.names[j]: why
        for j, why in sorted(left_out.items())
        if not (why == "empty" and raw.names[j] == f"Unnamed: {j}")  # A trailing delimiter.
    }
    if not signals:
        raise InputError(
            f"{raw.source} has no numeric column to use as a signal among {listing(raw.names)}; "
            "give numbers in columns parted by commas, semicolons or tabs."
        )
    names = tuple(raw.names[j] for j in signals)
    units = {name: unit for name in names if (unit := raw.units.get(name) or unit_in_name(name))}
    return Verdict([roles.candidates.index(j) for j in signals], names, units, ignored, raw.source)
