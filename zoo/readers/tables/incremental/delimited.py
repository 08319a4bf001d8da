"""Delimited text that is read a few lines at a time, in the way that its first lines settled."""

import csv
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from zoo.data.table import UNLABELLED, SignalTable
from zoo.errors import InputError, warn
from zoo.readers.tables.columns.numbers import (
    ColumnStats,
    infer_decimal_marks,
    parse_numbers,
    resolve_decimal_marks,
)
from zoo.readers.tables.columns.quality import count_codes, detect_quality_scheme
from zoo.readers.tables.columns.roles import assign_roles, explain_non_signal, select_wide_columns
from zoo.readers.tables.columns.vocabulary import extract_unit, looks_like_status, rank_tag_name
from zoo.readers.tables.formats.layout import Layout, find_layout, is_comment, is_value, split_rows
from zoo.readers.tables.formats.normalising import detect_normaliser
from zoo.readers.tables.incremental.assembly import Sample
from zoo.readers.tables.incremental.records import Skip
from zoo.readers.tables.long.long_format import find_long_layout
from zoo.readers.tables.long.pivoting import MARKER_PATTERN
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.parsing import parse_batches, strip_unit_suffixes
from zoo.readers.tables.raw import (
    RawBatch,
    RawTable,
    deduplicate_names,
    fullmatch_cells,
    strip_cells,
)
from zoo.readers.tables.row_filters import drop_non_data_rows, drop_untimed_rows
from zoo.readers.tables.time.parser import TimeParser
from zoo.readers.tables.time.timestamps import looks_like_timestamp
from zoo.utils.text import quote, quote_names

_ROWS_THAT_SHOW_A_COLUMN = 32


def count_rows(head: Sequence[str]) -> int:
    """How many of the first lines of a text are rows of values."""
    layout = _layout(head)
    return len(head) - layout.skipped_lines if layout and layout.has_values else 0


def _layout(head: Sequence[str]) -> Layout | None:
    rewrite = detect_normaliser(head)
    try:
        return find_layout(list(map(rewrite, head)), (), "\t" if rewrite.space_pattern else None)
    except csv.Error:
        return None


class Dialect:
    """Reads lines as the readers of whole files do, but skips a bad one where those refuse.

    Attributes:
      header_lines: How many lines come before the first row.
      is_long: Whether a row is one tag's sample.
      order: Of day and month, once the dates have proved it.
    """

    def __init__(self, head: Sequence[str], options: TableOptions, source: str, skip: Skip) -> None:
        """`head` is the text's first lines, with at least one row."""
        layout = _layout(head)
        assert layout is not None
        self._layout, self._rewrite = layout, detect_normaliser(head)
        self._options, self._source, self._skip = options, source, skip
        self.header_lines, names = layout.skipped_lines, deduplicate_names(layout.header)
        first = self._split(head[self.header_lines :], self.header_lines + 1, lambda *_: None)
        if not len(first.positions):
            raise InputError(f"{source} has no row as wide as its header; name every column.")
        units = {n: unit for n, unit in zip(names, layout.units, strict=False) if unit.strip("-")}
        heading = "".join(line[:200] for line in head[: self.header_lines])
        self._raw = raw = RawTable(
            source, names, lambda: iter([first]), units, "line", layout.delimiter, heading
        )
        self._roles = roles = assign_roles(raw, first, options)
        first = self._bare(first)
        self._long = find_long_layout(raw, first, roles, options)
        self.is_long = self._long is not None
        if long := self._long:
            schemes = (
                (
                    j,
                    detect_quality_scheme(
                        names[j], count_codes(first.columns[j]), options.good_quality
                    ),
                )
                for j in long.qualities
            )
            quality = next(((j, s, options.good_quality) for j, s in schemes if s), None)
            qualities = dict.fromkeys(long.values, quality) if quality else {}
            self._roles = dataclasses.replace(
                roles, candidates=tuple(long.values), qualities=qualities
            )
        else:
            self._roles = select_wide_columns(raw, first, roles, options)
        self._tallies = dict.fromkeys(self._roles.candidates, ColumnStats())
        self._clock = TimeParser(raw, roles.time, options) if roles.time else None
        self.order: str | None = None

    def settle(self, lines: Sequence[str]) -> tuple[str, ...]:
        """Finds the order of dates, and the signals, from as many rows as there are so far."""
        batch = self._bare(self._split(lines, self.header_lines + 1, lambda *_: None))
        tallies = {j: parse_numbers(batch.columns[j], batch.positions)[1] for j in self._tallies}
        if not self._options.decimal:
            resolve_decimal_marks(self._raw, {j: t for j, t in tallies.items() if t.number_count})
        if self._clock and self.order is None:
            list(self._parsed(batch, lambda *_: None))
            self.read_dates_as(self._clock.resolve_order() or self._clock.proven_order)

        def is_signal(j: int) -> bool:
            # A sensor that is down in the first few rows is still a sensor.
            is_down = all(map(looks_like_status, tallies[j].text_examples))
            is_early = len(batch.positions) < _ROWS_THAT_SHOW_A_COLUMN
            is_named = self._raw.names[j] != f"Unnamed: {j}"
            return not explain_non_signal(tallies[j], False) or (is_down and is_early and is_named)

        signals = [self._raw.names[j] for j in tallies if self._options.signals or is_signal(j)]
        if not signals:
            raise InputError(
                f"{self._source} has no numeric column among {quote_names(self._raw.names)}; "
                "give numbers in columns parted by commas, semicolons or tabs."
            )
        return tuple(signals)

    def read_dates_as(self, order: str | None) -> None:
        self.order = order
        if self._roles.time:
            self._clock = TimeParser(self._raw, self._roles.time, self._options, order)

    def memory(self) -> dict[str, Any]:
        """JSON of what the rows so far have shown, for `remember`."""
        marks = [sorted(tally.decimal_marks) for tally in self._tallies.values()]
        return {
            "order": self.order,
            "marks": marks,
            "times": self._clock and self._clock.recent_times,
        }

    def remember(self, memory: dict[str, Any]) -> None:
        self.read_dates_as(memory["order"])
        for j, marks in zip(self._tallies, memory["marks"], strict=False):
            self._tallies[j] = ColumnStats(decimal_marks=frozenset(marks))
        if self._clock:
            self._clock.recent_times = memory["times"] or []

    def lacks(self, signals: Sequence[str]) -> list[str]:
        return [name for name in signals if name not in self._raw.names and not self.is_long]

    def is_row(self, line: str) -> bool:
        """False of a header, so that a new file shows whether it has one."""
        batch, time = self._split([line], 1, lambda *_: None), self._layout.time_column
        cells = [(column.to_pylist() or [""])[0] or "" for column in batch.columns]
        return any(map(is_value, cells)) and (time is None or looks_like_timestamp(cells[time]))

    def tables(
        self, lines: Sequence[str], number: int, signals: tuple[str, ...]
    ) -> Iterator[SignalTable]:
        """The good rows among `lines`, the first of which has this `number`."""
        known = self._raw.units
        units = {name: unit for name in signals if (unit := known.get(name) or extract_unit(name))}
        batch = self._bare(self._split(lines, number, self._skip))
        for _, table in self._parsed(batch, self._skip):
            values = np.full((len(table), len(signals)), np.nan)
            for column, name in enumerate(table.names):
                if name in signals:
                    values[:, signals.index(name)] = table.values[:, column]
                elif not np.isnan(table.values[:, column]).all():
                    warn(
                        f"{self._source}: column {name!r} has numbers, and is not among the "
                        "signals; to watch it, name them all with --signals, for a new model."
                    )
            yield dataclasses.replace(
                table, names=signals, values=values, units=units, source=self._source
            )

    def samples(self, lines: Sequence[str], number: int) -> Iterator[tuple[Sample, bool]]:
        """In long format: each good row, and whether its time is in UTC."""
        assert self._long is not None
        batch = self._bare(self._split(lines, number, self._skip))
        batch = batch.filter(
            ~fullmatch_cells(strip_cells(batch.columns[self._long.tag]), f"{MARKER_PATTERN}|")
        )
        keys = [
            self._long.tag,
            *(j for j in self._long.key_candidates if rank_tag_name(self._raw.names[j])),
        ]
        for part, table in self._parsed(batch, self._skip):
            assert table.times is not None
            names = zip(
                *(strip_cells(part.columns[j]).to_pylist() for j in sorted(keys)), strict=True
            )
            values = np.fmax.reduce(table.values, axis=1)  # a column for each type, one filled
            for row, (name, time) in enumerate(zip(names, table.times.asi8.tolist(), strict=True)):
                asset = None if table.assets is None else table.assets[row]
                label = UNLABELLED if table.labels is None else int(table.labels[row])
                tag = ".".join(filter(None, name))
                yield Sample(tag, time, values[row].item(), asset, label), bool(table.times.tz)

    def _split(self, lines: Sequence[str], number: int, skip: Skip) -> RawBatch:
        """Each line by itself, so that a stray quote spoils only its own."""
        header, rows, positions = self._layout.header, [], []
        width = len(header)
        least = max((j + 1 for j, name in enumerate(header) if name), default=width)
        for position, line in enumerate(lines, number):
            try:
                ((_, row),) = split_rows([self._rewrite(line)], self._layout.delimiter)
            except (csv.Error, ValueError):
                row = [line]
            if not any(row) or (is_comment(row) and len(row) != width):
                continue
            if len(row) < least or any(row[width:]):
                problem = f"{quote(line.strip())} has {len(row)} cells under a header of {width}"
                skip("bad", f"{self._source}, line {position}: {problem}")
                continue
            rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
            positions.append(position)
        columns = [pa.array([row[j] for row in rows], pa.string()) for j in range(width)]
        batch = RawBatch(columns, np.array(positions, np.int64))
        return drop_non_data_rows(batch, self._layout)[0] if rows else batch

    def _bare(self, batch: RawBatch) -> RawBatch:
        """Without units in its cells."""
        raw = dataclasses.replace(self._raw, batches=lambda: iter([batch]))
        return next(strip_unit_suffixes(raw, self._roles.unit_suffixes).batches())

    def _parsed(self, batch: RawBatch, skip: Skip) -> Iterator[tuple[RawBatch, SignalTable]]:
        """Halves a batch that is refused, until its bad rows stand alone."""
        batch = drop_untimed_rows(self._raw, batch, self._roles) if len(batch.positions) else batch
        if not (rows := len(batch.positions)):
            return
        parts: list[SignalTable] = []
        recent = self._clock.recent_times if self._clock else []
        try:
            decimals = self._decimals(batch)
            parse_batches(
                parts, self._raw, iter([batch]), self._roles, decimals, self._clock, self._options
            )
            self._check(batch, parts[0])
        except InputError as error:
            if self._clock:
                self._clock.recent_times = recent
            if rows == 1:
                skip("bad", str(error).partition(";")[0])
            for half in np.array_split(np.arange(rows), 2) if rows > 1 else ():
                yield from self._parsed(batch.take(half), skip)
        else:
            yield batch, parts[0]

    def _check(self, batch: RawBatch, table: SignalTable) -> None:
        place = f"{self._source}, line {batch.positions[0]}"
        if len(table) != len(batch.positions):
            raise InputError(f"{place}: it is of no asset")
        if table.times is not None and table.times.hasnans:
            raise InputError(f"{place}: clocks in {self._options.timezone} skipped its time")
        if table.times is None and np.isnan(table.values).all(axis=1).any():
            raise InputError(f"{place}: it has neither a time nor a reading")

    def _decimals(self, batch: RawBatch) -> dict[int, str]:
        """The first rows may all be whole numbers, so the evidence goes on being gathered."""
        if self._options.decimal:
            return dict.fromkeys(self._tallies, self._options.decimal)
        for j, tally in self._tallies.items():
            if not tally.decimal_marks:
                marks = parse_numbers(batch.columns[j], batch.positions)[1].decimal_marks
                self._tallies[j] = ColumnStats(
                    decimal_marks=marks if len(marks) == 1 else frozenset()
                )
        likely = infer_decimal_marks(self._tallies)
        return {j: mark or self._usual_mark(batch, j) for j, mark in likely.items()}

    def _usual_mark(self, batch: RawBatch, column: int) -> str:
        """Where nothing is proven, 1,234 between semicolons has a decimal comma."""
        has_comma = fullmatch_cells(strip_cells(batch.columns[column]), r"[-+]?\d+,\d+").any()
        return "," if has_comma and self._layout.delimiter == ";" else "."
