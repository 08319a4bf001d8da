"""Parses delimited text a few lines at a time, with the steps of the whole-file reader."""

import csv
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from zoo.data.table import UNLABELLED, SignalTable, concatenate_tables
from zoo.errors import InputError, warn
from zoo.readers.tables import parsing, row_filters
from zoo.readers.tables.arrays import fullmatch_cells, strip_cells
from zoo.readers.tables.columns import numbers, quality, vocabulary
from zoo.readers.tables.columns.numbers import ColumnStats, parse_numbers
from zoo.readers.tables.columns.roles import assign_roles, explain_non_signal, select_wide_columns
from zoo.readers.tables.formats.layout import Layout, find_layout, is_comment, is_value, split_rows
from zoo.readers.tables.formats.normalising import detect_normaliser
from zoo.readers.tables.incremental.assembly import RowAssembler
from zoo.readers.tables.incremental.context import ParseContext, Skip
from zoo.readers.tables.incremental.scans import Sample
from zoo.readers.tables.long.long_format import LongLayout, find_long_layout
from zoo.readers.tables.long.pivoting import MARKER_PATTERN
from zoo.readers.tables.raw import RawBatch
from zoo.readers.tables.time.parser import TimeParser
from zoo.readers.tables.time.timestamps import looks_like_timestamp
from zoo.utils.files import JsonDict
from zoo.utils.text import quote, quote_names

_MIN_ROWS_TO_REJECT_A_COLUMN = 32


def count_data_rows(head: Sequence[str]) -> int:
    """Returns how many of a text's first lines come after its header; 0 if they hold no values."""
    layout = _detect_layout(head)
    return len(head) - layout.skipped_lines if layout and layout.has_values else 0


def _detect_layout(head: Sequence[str]) -> Layout | None:
    normalise = detect_normaliser(head)
    delimiter = "\t" if normalise.space_pattern else None
    try:
        return find_layout(list(map(normalise, head)), (), delimiter)
    except csv.Error:
        return None


def _skip_silently(kind: str, reason: str) -> None:
    """A `Skip` for looking ahead at lines that are reported when they are parsed."""


class DelimitedParser:
    """Parses lines as the whole-file reader does, but skips a bad line where that would raise.

    Attributes:
      header_lines: How many lines come before the first row.
      is_long: Whether the text is in long format, in which a row is one sample of one tag.
      date_order: The order of day and month, once the dates have proved it.
    """

    def __init__(
        self, context: ParseContext, head: Sequence[str], date_order: str | None = None
    ) -> None:
        """Detects the dialect, and the role of each column.

        Args:
          context: The source's settings.
          head: The text's first lines, with at least one row.
          date_order: The order of day and month, if an earlier file has proved it.

        Raises:
          InputError: The lines are not a table that fits the options.
        """
        layout, source, options = _detect_layout(head), context.source, context.options
        assert layout is not None
        self._layout, self._normalise = layout, detect_normaliser(head)
        self._source, self._options, self._skip = source, options, context.skip
        self.header_lines = layout.skipped_lines
        first = self._split(head[self.header_lines :], self.header_lines + 1, _skip_silently)
        if not first.num_rows:
            raise InputError(f"{source} has no row as wide as its header; name every column.")
        self._raw = layout.make_table(source, head, lambda: iter([first]))
        self._roles = assign_roles(self._raw, first, options)
        first = self._strip_units(first)
        self._long = find_long_layout(self._raw, first, self._roles, options)
        self.is_long = self._long is not None
        if self._long:
            self._select_long_columns(first, self._long)
        else:
            self._roles = select_wide_columns(self._raw, first, self._roles, options)
        # Only the decimal marks of these statistics are used.
        self._stats = dict.fromkeys(self._roles.candidates, ColumnStats())
        self._set_date_order(date_order)

    def to_json(self) -> JsonDict:
        """Returns what the rows so far have shown, for `restore`."""
        marks = [sorted(stats.decimal_marks) for stats in self._stats.values()]
        times = self._time_parser and self._time_parser.recent_times
        return {"order": self.date_order, "marks": marks, "times": times}

    def restore(self, saved: JsonDict) -> None:
        """Continues from the `to_json` of a parser that was made from the same head."""
        self._set_date_order(saved["order"])
        for j, marks in zip(self._stats, saved["marks"], strict=False):
            self._stats[j] = ColumnStats(decimal_marks=frozenset(marks))
        if self._time_parser:
            self._time_parser.recent_times = saved["times"] or []

    def infer_signals(self, lines: Sequence[str]) -> tuple[str, ...]:
        """Returns the numeric columns, and fixes the order of dates, by all the rows so far.

        Raises:
          InputError: No column is numeric, or the decimal mark or the dates are ambiguous.
        """
        names = self._raw.names
        batch = self._strip_units(self._split(lines, self.header_lines + 1, _skip_silently))
        stats = {j: parse_numbers(batch.columns[j], batch.positions)[1] for j in self._stats}
        if not self._options.decimal:
            numeric = {j: column for j, column in stats.items() if column.number_count}
            numbers.resolve_decimal_marks(self._raw, numeric)
        if (parser := self._time_parser) and self.date_order is None:
            list(self._parse_good_rows(batch, _skip_silently))
            self._set_date_order(parser.resolve_order() or parser.proven_order)

        def is_signal(j: int) -> bool:
            # A sensor that is down in the first few rows is still a sensor.
            is_down = all(map(vocabulary.looks_like_status, stats[j].text_examples))
            is_early = batch.num_rows < _MIN_ROWS_TO_REJECT_A_COLUMN
            is_named = not self._raw.is_unnamed(j)
            return not explain_non_signal(stats[j], False) or (is_down and is_early and is_named)

        if signals := tuple(names[j] for j in stats if self._options.signals or is_signal(j)):
            return signals
        raise InputError(
            f"{self._source} has no numeric column among {quote_names(names)}; "
            "give numbers in columns parted by commas, semicolons or tabs."
        )

    def find_missing(self, signals: Sequence[str]) -> list[str]:
        """Returns the signals that have no column. In long format any tag may still come."""
        return [name for name in signals if name not in self._raw.names and not self.is_long]

    def is_data_row(self, line: str) -> bool:
        """Returns whether a line is a row of this table, and not the header of a new file."""
        batch, time = self._split([line], 1, _skip_silently), self._layout.time_column
        cells = [(column.to_pylist() or [""])[0] or "" for column in batch.columns]
        return any(map(is_value, cells)) and (time is None or looks_like_timestamp(cells[time]))

    def parse_wide(
        self, lines: Sequence[str], first_line_number: int, signals: tuple[str, ...]
    ) -> SignalTable | None:
        """Returns the good rows with exactly the columns `signals`, or None if there are none."""
        batch = self._strip_units(self._split(lines, first_line_number, self._skip))
        if not (parts := [table for _, table in self._parse_good_rows(batch, self._skip)]):
            return None
        table = concatenate_tables(parts)
        values = np.full((len(table), len(signals)), np.nan)
        for name, column in zip(table.names, table.values.T, strict=True):
            if name in signals:
                values[:, signals.index(name)] = column
            elif not np.isnan(column).all():
                warn(
                    f"{self._source}: column {name!r} has numbers, and is not among the "
                    "signals; to watch it, name them all with --signals, for a new model."
                )
        units = {name: vocabulary.extract_unit(name) for name in signals} | dict(self._raw.units)
        return dataclasses.replace(
            table,
            names=signals,
            values=values,
            units={name: unit for name in signals if (unit := units[name])},
            source=self._source,
            asset_column=None if table.assets is None else self._options.asset_column,
        )

    def parse_long(
        self, lines: Sequence[str], first_line_number: int, assembler: RowAssembler
    ) -> None:
        """Passes each good row of long format to `assembler` as a sample."""
        long = self._long
        assert long is not None
        batch = self._strip_units(self._split(lines, first_line_number, self._skip))
        tags = strip_cells(batch.columns[long.tag])
        batch = batch.filter(~fullmatch_cells(tags, f"{MARKER_PATTERN}|"))
        # A further column, such as the device, may be part of the tag.
        more = (j for j in long.key_candidates if vocabulary.rank_tag_name(self._raw.names[j]))
        tag_columns = sorted([long.tag, *more])
        for part, table in self._parse_good_rows(batch, self._skip):
            assert table.times is not None
            cells = [strip_cells(part.columns[j]).to_pylist() for j in tag_columns]
            names = [".".join(filter(None, row)) for row in zip(*cells, strict=True)]
            # Some historians have a column for each type of value, and fill one of them.
            values = np.fmax.reduce(table.values, axis=1).tolist()
            assets = [None] * len(table) if table.assets is None else table.assets
            labels = [UNLABELLED] * len(table) if table.labels is None else table.labels.tolist()
            assembler.is_utc = bool(table.times.tz)
            assembler.has_labels |= max(labels) >= 0
            assembler.add(map(Sample, names, table.times.asi8.tolist(), values, assets, labels))

    def _select_long_columns(self, first: RawBatch, long: LongLayout) -> None:
        """Narrows the roles to the value columns, under the first quality column of known codes."""
        good, qualities = self._options.good_quality, {}
        for j in long.qualities:
            codes = quality.count_codes(first.columns[j])
            if scheme := quality.detect_quality_scheme(self._raw.names[j], codes, good):
                qualities = dict.fromkeys(long.values, (j, scheme, good))
                break
        candidates = tuple(long.values)
        self._roles = dataclasses.replace(self._roles, candidates=candidates, qualities=qualities)

    def _set_date_order(self, order: str | None) -> None:
        self.date_order, time = order, self._roles.time
        self._time_parser = TimeParser(self._raw, time, self._options, order) if time else None

    def _split(self, lines: Sequence[str], first_line_number: int, skip: Skip) -> RawBatch:
        """Splits each line into cells by itself, so that a stray quote spoils only its own line."""
        header, rows, positions = self._layout.header, [], []
        width = len(header)
        min_width = max((j + 1 for j, name in enumerate(header) if name), default=width)
        for position, line in enumerate(lines, first_line_number):
            try:
                ((_, row),) = split_rows([self._normalise(line)], self._layout.delimiter)
            except (csv.Error, ValueError):
                row = [line]
            if not any(row) or (is_comment(row) and len(row) != width):
                continue
            if len(row) < min_width or any(row[width:]):
                problem = f"{quote(line.strip())} has {len(row)} cells under a header of {width}"
                skip("bad", f"{self._source}, line {position}: {problem}")
                continue
            rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
            positions.append(position)
        columns = [pa.array([row[j] for row in rows], pa.string()) for j in range(width)]
        batch = RawBatch(columns, np.array(positions, np.int64))
        return row_filters.drop_non_data_rows(batch, self._layout)[0] if rows else batch

    def _strip_units(self, batch: RawBatch) -> RawBatch:
        return parsing.strip_batch_units(batch, self._roles.unit_suffixes)

    def _parse_good_rows(
        self, batch: RawBatch, skip: Skip
    ) -> Iterator[tuple[RawBatch, SignalTable]]:
        """Yields runs of good rows, raw and parsed. It bisects a batch to isolate the bad rows."""
        if batch.num_rows:
            batch = row_filters.drop_untimed_rows(self._raw, batch, self._roles)
        if not batch.num_rows:
            return
        recent_times = self._time_parser.recent_times if self._time_parser else []
        try:
            table = self._parse_batch(batch)
        except InputError as error:
            if self._time_parser:
                self._time_parser.recent_times = recent_times
            if batch.num_rows == 1:
                skip("bad", str(error).partition(";")[0])  # The remedy is for whole files.
                return
            for half in np.array_split(np.arange(batch.num_rows), 2):
                yield from self._parse_good_rows(batch.take(half), skip)
        else:
            yield batch, table

    def _parse_batch(self, batch: RawBatch) -> SignalTable:
        tables: list[SignalTable] = []
        options, marks, parser = self._options, self._infer_decimal_marks(batch), self._time_parser
        parsing.parse_batches(tables, self._raw, [batch], self._roles, marks, parser, options)
        table, place = tables[0], f"{self._source}, line {batch.positions[0]}"
        if table.times is not None and table.times.hasnans:
            raise InputError(f"{place}: clocks in {options.timezone} skipped its time")
        if table.times is None and np.isnan(table.values).all(axis=1).any():
            raise InputError(f"{place}: it has neither a time nor a reading")
        return table

    def _infer_decimal_marks(self, batch: RawBatch) -> dict[int, str]:
        """Returns each column's mark. The first rows may all be integers, so it keeps looking."""
        if self._options.decimal:
            return dict.fromkeys(self._stats, self._options.decimal)
        for j, stats in self._stats.items():
            if not stats.decimal_marks:
                marks = parse_numbers(batch.columns[j], batch.positions)[1].decimal_marks
                if len(marks) == 1:
                    self._stats[j] = ColumnStats(decimal_marks=marks)
        proven = numbers.infer_decimal_marks(self._stats)
        return {j: mark or self._guess_decimal_mark(batch, j) for j, mark in proven.items()}

    def _guess_decimal_mark(self, batch: RawBatch, column: int) -> str:
        # Where nothing is proven, 1,234 between semicolons most likely has a decimal comma.
        has_comma = fullmatch_cells(strip_cells(batch.columns[column]), r"[-+]?\d+,\d+").any()
        return "," if has_comma and self._layout.delimiter == ";" else "."
