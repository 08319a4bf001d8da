"""Opens CSV and other delimited text as a `RawTable`."""

import codecs
import collections
import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO

import numpy as np

from zoo.errors import InputError
from zoo.readers.tables.byte_source import ByteSource
from zoo.readers.tables.formats import splitting
from zoo.readers.tables.formats.encoding import detect_encoding, strip_bom_and_padding
from zoo.readers.tables.formats.layout import find_layout
from zoo.readers.tables.formats.normalising import LineNormaliser, detect_normaliser
from zoo.readers.tables.limits import check_columns, iter_lines
from zoo.readers.tables.raw import ColumnTypes, NoRowsError, Notes, RawBatch
from zoo.readers.tables.row_filters import drop_non_data_rows, find_footer_start, get_row
from zoo.utils.text import quote

BLOCK_CHARS = 1 << 21
_WORKERS = 2
_MAX_FAST_PATH_MISSES = 3  # After so many blocks in a row have failed it, it is not tried again.
_SAMPLE_LINES = 300
_MAX_SAMPLE_LINES = 5000
_MAX_SAMPLE_CHARS = 1 << 23
_LIKE_DATA_ROW = re.compile(r"""(^|[\t;,|])[ "']*[-+.]?\d[^\t;,| ]*[\t;,| ].*\d""")
_NO_ROWS = "has no rows below its first line; export it again with data."


class DelimitedReader:
    """Finds a text file's dialect and header at once, and reads its rows on request.

    Args:
      file: The text.
      encoding: Its encoding, or None to detect it.
      known_names: Column names in lower case. The first row that has one is the header.
      notes: Receives the messages about the file.
      is_sheet: Whether the text is a converted sheet, and so is known to be plain and tabbed.

    Attributes:
      table: The file as a `RawTable`, whose batches this reader supplies.

    Raises:
      InputError: The file is not text, or exceeds a limit. `NoRowsError` if it has no rows.
    """

    def __init__(
        self,
        file: ByteSource,
        encoding: str | None,
        known_names: Collection[str],
        notes: Notes,
        is_sheet: bool = False,
    ) -> None:
        self._file, self._notes, self._position_word = file, notes, "row" if is_sheet else "line"
        self._errors = "strict" if encoding else "replace"
        self._encoding = codec = encoding or detect_encoding(file)
        with self._open() as (_, text):
            lines = _read_first_lines(file, text)
            normalise = LineNormaliser() if is_sheet or known_names else detect_normaliser(lines)
            lines = list(map(normalise, lines))
            self._normalise = None if normalise == LineNormaliser() else normalise
            # Decoding and translating line ends are slow, and plain UTF-8 needs neither.
            is_utf8 = codecs.lookup(codec).name in ("utf-8", "utf-8-sig")
            self._reads_bytes = is_utf8 and not self._normalise and text.newlines in ("\n", "\r\n")
            # The width is checked before any slow look at the cells. Commas may be decimal marks.
            for line in lines:
                check_columns(file, max(*map(line.count, "\t;|"), line.count(",") // 2))
            delimiter = "\t" if is_sheet or normalise.space_pattern else None
            layout = find_layout(lines, known_names, delimiter)
        if layout is None:
            raise NoRowsError(f"{file} is empty; give a table with a header and rows of numbers.")
        check_columns(file, len(layout.header))
        if layout.skipped_lines >= len(lines) and len(lines) < _SAMPLE_LINES:
            raise NoRowsError(f"{file} {_NO_ROWS}")
        if not encoding and codec.startswith(("cp", "gb", "big")):
            remedy = "if names look wrong, give --encoding."
            notes.add("encoding", f"{file} is read as {codec}; {remedy}")
        self._layout = layout
        # Each column of a batch has a fixed cost, so a wide table takes longer blocks.
        self._block_size = BLOCK_CHARS * (1 + len(layout.header) // 250)
        self._lines_read = 0
        self.table = dataclasses.replace(
            layout.make_table(file.name, lines, self._read_batches),
            resume_typed=self._resume_typed if splitting.HAS_FAST_PATH else None,
            position_word=self._position_word,
            is_prose=not layout.has_values,
            notes=notes,
        )

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], io.TextIOWrapper]]:
        file, codec = self._file, self._encoding
        try:
            with file.open() as stream, io.TextIOWrapper(stream, codec, self._errors) as text:
                yield stream, text
        except UnicodeError:
            raise InputError(f"{file} is not {codec} text; name another with --encoding.") from None
        except csv.Error as error:
            raise InputError(f"{file} is no table: {error}; look for an unclosed quote.") from None

    def _read_batches(self) -> Iterator[RawBatch]:
        batches = self._split_blocks(self._layout.skipped_lines, self._block_size, None)
        if (first := next(batches, None)) is None:
            raise NoRowsError(f"{self._file} {_NO_ROWS}")
        yield first
        yield from batches

    def _resume_typed(self, types: ColumnTypes) -> Iterator[RawBatch]:
        return self._split_blocks(self._lines_read, max(self._block_size, 4 * BLOCK_CHARS), types)

    def _split_blocks(self, skip: int, size: int, types: ColumnTypes | None) -> Iterator[RawBatch]:
        """Yields a batch for each block of `size` characters after the first `skip` lines.

        Threads split the next blocks while the caller parses this one: Arrow and pandas both
        release the GIL. A new pass reads no block ahead at first, as its caller may stop there.
        """
        pending: collections.deque[tuple[splitting.Block, Future]] = collections.deque()
        file, misses, ahead = self._file, 0, _WORKERS if types else 0
        with self._open() as (binary, text), contextlib.ExitStack() as stack:
            pool = ThreadPoolExecutor(_WORKERS)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)

            stream = binary if self._reads_bytes else text
            blocks = splitting.cut_blocks(file, stream, skip, size, self._errors, self._normalise)
            split = functools.partial(splitting.split_block, file, self._layout)
            while True:
                for block in itertools.islice(blocks, ahead + 1 - len(pending)):
                    hint = None if block.is_last or misses >= _MAX_FAST_PATH_MISSES else types
                    pending.append((block, pool.submit(split, block, hint)))
                if not pending:
                    return
                block, future = pending.popleft()
                batch, short_lines = future.result()
                misses = 0 if short_lines is None else misses + 1
                if short_lines is not None:
                    batch = self._filter_rows(batch, short_lines, block.is_last)
                if batch.num_rows:
                    self._lines_read, ahead = block.first_line + block.line_count - 1, _WORKERS
                    yield batch

    def _filter_rows(self, batch: RawBatch, short_lines: list[int], is_last: bool) -> RawBatch:
        """Drops the rows that hold no sample, and warns of those that a user may miss."""
        layout = self._layout
        batch, blank_lines = drop_non_data_rows(batch, layout)
        end = find_footer_start(batch, layout) if is_last else batch.num_rows
        if end < batch.num_rows:
            row = get_row(batch, end)
            # A row whose first cells are blank belongs to a longer table beside this one.
            if any(row[: (layout.time_column or 0) + 2]):
                message = f"the footer from {quote(' '.join(filter(None, row)))} on is left out."
                self._warn("footer", batch.positions[end], message)
            batch = batch.take(np.arange(end))
        if short_lines and len(short := np.intersect1d(short_lines, batch.positions)):
            if self._normalise and self._normalise.space_pattern:
                problem = "a cell is blank, and spaces do not show which"
                remedy = "write NaN in it, or export with commas or tabs."
                raise InputError(f"{self._file}, line {short[0]}: {problem}; {remedy}")
            self._warn("short", short[0], "this and any other short row end in missing values.")
        # In a table without times, a blank line may have been a sample.
        if layout.time_column is None and end and (blank_lines < batch.positions[-1]).any():
            message = "this and any other row without values is left out."
            self._warn("blank", blank_lines[0], message)
        return batch

    def _warn(self, kind: str, line: int, message: str) -> None:
        self._notes.warn(kind, f"{self._file}, {self._position_word} {line}: {message}")


def _read_first_lines(file: ByteSource, text: io.TextIOWrapper) -> list[str]:
    """Returns the lines to find the layout from. It reads on while they may all be preamble."""
    lines, chars = [], 0
    for line in iter_lines(file, text):
        lines.append(strip_bom_and_padding(line))
        chars += len(line)
        if chars >= _MAX_SAMPLE_CHARS:
            break
        if len(lines) % _SAMPLE_LINES == 0:
            latest = lines[-_SAMPLE_LINES // 3 :]
            data_rows = sum(_LIKE_DATA_ROW.search(line[:200]) is not None for line in latest)
            if len(lines) >= _MAX_SAMPLE_LINES or 2 * data_rows > len(latest):
                break
    return lines
