"""A CSV file that grows, and can be taken back to where a checkpoint saw it."""

import contextlib
import csv
import itertools
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from zoo.errors import warn
from zoo.utils import csv_writer

_TAIL_BYTES = 4096
_NUMBERS = ("score", "label")


class CsvLog:
    """One of a watch's CSV files.

    Attributes:
      is_resumed: Whether the file is the one that `mark` was taken of.
      is_at_marked_place: Whether `mark` was taken at this path.
      columns: Of its header, once it has one.
    """

    def __init__(self, path: Path, mark: Mapping[str, Any] | None, keep_others: bool) -> None:
        """Rows written after `mark` are cut off. Another run's file is kept, or else replaced."""
        self.path, self._keep_others, self._unit = path, keep_others, "s"
        self.columns: list[str] | None = None
        self._longest = 0  # since the last mark
        self.is_at_marked_place = mark is not None and mark["path"] == str(path.resolve())
        self.is_resumed = self._is_ours = mark is not None and self._matches(mark)
        if mark and self.is_resumed and path.exists():
            os.truncate(path, mark["bytes"])
            self.columns, self._unit = self._header(), mark["unit"]

    def _matches(self, mark: Mapping[str, Any]) -> bool:
        if not mark["bytes"]:
            return self.is_at_marked_place
        extra = _size(self.path) - mark["bytes"]
        # While the marked file is still in its place, a longer one elsewhere is another run's.
        if extra > 0 and not self.is_at_marked_place and Path(mark["path"]).exists():
            return False
        return extra >= 0 and self._tail(mark["bytes"]) == mark["tail"]

    def _tail(self, end: int) -> int:
        with self.path.open("rb") as file:
            start = file.seek(max(0, end - _TAIL_BYTES))
            return zlib.crc32(file.read(end - start))

    def _header(self) -> list[str] | None:
        with self.path.open(encoding="utf-8", newline="") as file:
            names = next(csv.reader(file), None)
        return names and csv_writer.unescape_formulas(pd.Series(names)).tolist()

    def size(self) -> int:
        return _size(self.path) if self._is_ours else 0

    def has_shrunk(self) -> bool:
        """Whether the file was moved away or emptied since the last mark."""
        return _size(self.path) < self._longest

    def begin_anew(self) -> None:
        """Moves the rows so far to scores.1.csv, or the next free number."""
        self._keep_others, self._is_ours, self.is_resumed, self.columns = True, False, False, None

    def _claim(self) -> None:
        """Done late, so that a mistake in the command leaves an earlier run's file alone."""
        if self._is_ours:
            return
        if self._keep_others and _size(self.path):
            names = (self.path.with_suffix(f".{number}.csv") for number in itertools.count(1))
            kept = self.path.rename(next(name for name in names if not name.exists()))
            warn(f"the rows that were in {self.path} are now in {kept.name}")
        self.path.unlink(missing_ok=True)
        self._is_ours = True

    def append(self, table: pd.DataFrame) -> None:
        """Opens the file each time, so that it may be moved away to an archive."""
        self._claim()
        self.columns = self.columns or list(table.columns)
        if list(table.columns) != self.columns:
            if extra := [name for name in table.columns if name not in self.columns]:
                warn(f"{self.path} has no column for {', '.join(extra)}: give a new --out for it")
            table = table.reindex(columns=self.columns)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        whole = _size(self.path)
        try:
            with self.path.open("ab") as file:
                self._unit = csv_writer.append(file, table, self._unit)
                self._longest = max(self._longest, file.tell())
        except OSError as error:
            with contextlib.suppress(OSError):
                os.truncate(self.path, whole)
            raise OSError(error.errno, error.strerror or str(error), str(self.path)) from None

    def mark(self) -> dict[str, Any]:
        """Where the file ends, which is then safe on disk."""
        self._claim()
        if size := _size(self.path):
            with self.path.open("ab") as file:
                os.fsync(file.fileno())
        tail, self._longest = self._tail(size) if size else 0, size
        return {"path": str(self.path.resolve()), "bytes": size, "tail": tail, "unit": self._unit}

    @contextlib.contextmanager
    def reading(self, start: int) -> Iterator["_Reader"]:
        """The rows of scores from the byte `start` on, which is 0 or where a row begins."""
        with self.path.open("rb") as file:
            if file.seek(start) == 0:
                file.seek(len(csv_writer.format_header(self.columns or [])))
            yield _Reader(file, self.columns or [])


class _Reader:
    def __init__(self, file: Any, columns: list[str]) -> None:
        numbers = [
            n for n in columns if n in _NUMBERS or n.endswith((".low", ".high", ".expected"))
        ]
        self._numbers = dict.fromkeys(numbers, float)
        self._texts = [name for name in ("asset", "decision", "root_cause") if name in columns]
        self._rows = pd.read_csv(
            file,
            names=columns,
            dtype=dict.fromkeys(numbers + self._texts, object),
            keep_default_na=False,
            na_values={name: [""] for name in numbers},
            iterator=True,
        )

    def take(self, rows: int) -> pd.DataFrame:
        # Python reads back exactly the float that was written; the parser of pandas may not.
        table = self._rows.get_chunk(rows).reset_index(drop=True).astype(self._numbers)
        return table.assign(
            **{name: csv_writer.unescape_formulas(table[name]) for name in self._texts}
        )


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
