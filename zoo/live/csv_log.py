"""An append-only CSV file that can be rolled back to its length at a checkpoint."""

import contextlib
import csv
import itertools
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from zoo.errors import warn
from zoo.utils import csv_writer
from zoo.utils.files import JsonDict

_TAIL_BYTES = 4096
_LIMIT_SUFFIXES = (".low", ".high", ".expected")


class CsvLog:
    """A watch's scores.csv or alarms.csv.

    Attributes:
      path: The file, which need not exist yet.
      columns: Its header, once it has one.
      is_resumed: Whether it is the file that the checkpoint's mark describes.
      is_at_marked_path: Whether that mark was taken at this path.
    """

    def __init__(self, path: Path, mark: JsonDict | None, keep_other: bool) -> None:
        """Opens the log, and cuts off the rows that were written after `mark`.

        Args:
          path: The file.
          mark: The result of `mark` at the last checkpoint, or None.
          keep_other: Whether another run's file at `path` is renamed, rather than replaced.
        """
        self.path, self._keep_other, self._time_unit = path, keep_other, "s"
        self.columns: list[str] | None = None
        self._max_size = 0  # The largest size since the last mark.
        self.is_at_marked_path = mark is not None and mark["path"] == str(path.resolve())
        self.is_resumed = self._is_claimed = mark is not None and self._matches(mark)
        if mark and self.is_resumed and path.exists():
            os.truncate(path, mark["bytes"])
            self.columns, self._time_unit = self._read_header(), mark["unit"]

    @property
    def size(self) -> int:
        """The bytes that this watch has in the file; 0 while the file is still another run's."""
        return self._file_size if self._is_claimed else 0

    @property
    def _file_size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def has_shrunk(self) -> bool:
        """Returns whether the file was moved away or emptied since the last mark."""
        return self._file_size < self._max_size

    def rotate(self) -> None:
        """Makes the next write move the rows so far to scores.1.csv, or the next free number."""
        self._keep_other, self._is_claimed, self.is_resumed, self.columns = True, False, False, None

    def append(self, table: pd.DataFrame) -> None:
        """Appends all of the rows or, on an OSError, none.

        The file is opened each time, so that the user may move it to an archive in between.
        """
        self._claim()
        self.columns = self.columns or list(table.columns)
        if list(table.columns) != self.columns:
            if extra := [name for name in table.columns if name not in self.columns]:
                warn(f"{self.path} has no column for {', '.join(extra)}: give a new --out for it")
            table = table.reindex(columns=self.columns)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        size_before = self._file_size
        try:
            with self.path.open("ab") as file:
                self._time_unit = csv_writer.append(file, table, self._time_unit)
                self._max_size = max(self._max_size, file.tell())
        except OSError as error:
            with contextlib.suppress(OSError):
                os.truncate(self.path, size_before)
            raise OSError(error.errno, error.strerror or str(error), str(self.path)) from None

    def mark(self) -> JsonDict:
        """Flushes the file to disk, and returns its path, length and checksum for the ledger."""
        self._claim()
        if size := self._file_size:
            with self.path.open("ab") as file:
                os.fsync(file.fileno())
        tail, self._max_size = self._checksum_tail(size) if size else 0, size
        path = str(self.path.resolve())
        return {"path": path, "bytes": size, "tail": tail, "unit": self._time_unit}

    @contextlib.contextmanager
    def open_scores(self, offset: int) -> Iterator[Callable[[int], pd.DataFrame]]:
        """Yields a function that reads back the next so many rows of scores.

        Args:
          offset: The byte at which to begin: 0, or the start of a row.
        """
        columns = self.columns or []
        numbers = [n for n in columns if n in ("score", "label") or n.endswith(_LIMIT_SUFFIXES)]
        texts = [name for name in ("asset", "decision", "root_cause") if name in columns]

        def read_rows(count: int) -> pd.DataFrame:
            # Python reads back exactly the float that was written; the parser of pandas may not.
            table = reader.get_chunk(count).astype(dict.fromkeys(numbers, float))
            unescaped = {name: csv_writer.unescape_formulas(table[name]) for name in texts}
            return table.assign(**unescaped).reset_index(drop=True)

        with self.path.open("rb") as file:
            file.seek(offset or len(csv_writer.format_header(columns)))
            reader = pd.read_csv(
                file,
                names=columns,
                dtype=dict.fromkeys(numbers + texts, object),
                keep_default_na=False,
                na_values={name: [""] for name in numbers},
                iterator=True,
            )
            yield read_rows

    def _matches(self, mark: JsonDict) -> bool:
        if not mark["bytes"]:
            return self.is_at_marked_path
        extra = self._file_size - mark["bytes"]
        # While the marked file is still in its place, a longer one elsewhere is another run's.
        if extra > 0 and not self.is_at_marked_path and Path(mark["path"]).exists():
            return False
        return extra >= 0 and self._checksum_tail(mark["bytes"]) == mark["tail"]

    def _checksum_tail(self, end: int) -> int:
        with self.path.open("rb") as file:
            start = file.seek(max(0, end - _TAIL_BYTES))
            return zlib.crc32(file.read(end - start))

    def _read_header(self) -> list[str] | None:
        with self.path.open(encoding="utf-8", newline="") as file:
            names = next(csv.reader(file), None)
        return names and csv_writer.unescape_formulas(pd.Series(names)).tolist()

    def _claim(self) -> None:
        """Renames or deletes another run's file: late, so that a mistaken command leaves it be."""
        if self._is_claimed:
            return
        if self._keep_other and self._file_size:
            paths = (self.path.with_suffix(f".{number}.csv") for number in itertools.count(1))
            renamed = self.path.rename(next(path for path in paths if not path.exists()))
            warn(f"the rows that were in {self.path} are now in {renamed.name}")
        self.path.unlink(missing_ok=True)
        self._is_claimed = True
