"""Keeps parsed rows on disk, so that memory does not grow with the table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from zoo.data.table import SignalTable
from zoo.data.time_steps import rechunk_by_time_step
from zoo.readers.tables.parsing import Verdict

CHUNK_ROWS = 1 << 16
_CHUNK_VALUES = 1 << 21


class Spool:
    """A store of fixed-size records in one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.clear()

    def clear(self) -> None:
        self.path.write_bytes(b"")
        self.rows = 0
        self.in_order = True
        self._latest = np.iinfo(np.int64).min
        self._assets: dict[str, int] = {}

    def append(self, rows: SignalTable) -> None:
        self._example = rows[np.arange(0)]
        keys = [("time", np.int64), ("label", np.int32), ("asset", np.int32)]
        self.record = np.dtype([*keys, ("values", np.float64, (len(rows.names),))])
        records = np.zeros(len(rows), self.record)
        records["values"] = rows.values
        if rows.labels is not None:
            records["label"] = rows.labels
        if rows.assets is not None:
            codes, names = pd.factorize(rows.assets)
            numbers = [self._assets.setdefault(name, len(self._assets)) for name in names]
            records["asset"] = np.array(numbers)[codes]
        if rows.times is not None:
            times = records["time"] = rows.times.asi8
            self.in_order &= bool(times[0] >= self._latest and rows.times.is_monotonic_increasing)
            self._latest = times[-1]
        with self.path.open("ab") as file:
            file.write(records.data)
        self.rows += len(rows)

    def chunks(self, size: int) -> Iterator[SignalTable]:
        """The rows in time order; rows of one time keep their order."""
        starts = range(0, self.rows, size)
        if self.in_order:
            for start in starts:  # Read, not mapped: mapped pages count as memory in use.
                offset = start * self.record.itemsize
                yield self._table(np.fromfile(self.path, self.record, size, offset=offset))
            return
        records = np.fromfile(self.path, self.record)
        order = np.argsort(records["time"], kind="stable")
        for start in starts:
            yield self._table(records[order[start : start + size]])

    def _table(self, records: np.ndarray) -> SignalTable:
        example, times = self._example, None
        if example.times is not None:
            times = pd.DatetimeIndex(records["time"].astype("datetime64[ns]"))
            times = times.tz_localize(example.times.tz)
        labels = None if example.labels is None else records["label"].astype(np.int8)
        assets = np.array([*self._assets], object)[records["asset"]] if self._assets else None
        values = np.ascontiguousarray(records["values"])
        return SignalTable(example.names, values, times, labels, assets=assets)


class TableChunks:
    """A parsed table in chunks, in time order. It can be gone through more than once.

    Attributes:
      rows: How many rows all the chunks hold.
    """

    def __init__(self, spool: Spool, verdict: Verdict) -> None:
        self._spool, self._verdict = spool, verdict
        self.rows = spool.rows

    def __iter__(self) -> Iterator[SignalTable]:
        width = self._spool.record["values"].shape[0]
        size = max(1, min(CHUNK_ROWS, _CHUNK_VALUES // width))
        return rechunk_by_time_step(map(self._verdict.apply, self._spool.chunks(size)))
