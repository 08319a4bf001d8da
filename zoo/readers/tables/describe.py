"""Summarises a table for `zoo inspect`."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from zoo.data.signals.describe import describe_signals
from zoo.data.table import SignalTable, concatenate_tables
from zoo.readers.tables.arrays import Matrix
from zoo.utils.files import JsonDict

_MAX_KEPT_READINGS = 2_000_000  # The kinds of the signals are recognised from so many.


class SignalSummary:
    """The running count, minimum, mean and maximum of some signals."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self.rows = names, 0
        self._counts, self._means = np.zeros(len(names), np.int64), np.zeros(len(names))
        self._minima, self._maxima = np.full((2, len(names)), np.nan)

    def update(self, values: Matrix) -> None:
        """Adds readings, in which NaN is a missing one."""
        self.rows += len(values)
        self._minima = np.fmin(self._minima, np.fmin.reduce(values, initial=np.nan))
        self._maxima = np.fmax(self._maxima, np.fmax.reduce(values, initial=np.nan))
        counts = self._counts + (~np.isnan(values)).sum(axis=0)
        # Dividing before adding keeps a logger's 1e308 for "bad" from overflowing the sum.
        divisor = np.maximum(counts, 1)
        self._means = self._means * (self._counts / divisor) + np.nansum(values / divisor, axis=0)
        self._counts = counts

    def to_json(self) -> JsonDict:
        """Returns the entries `signals` and `missing` of a description."""
        means = np.clip(self._means, self._minima, self._maxima)
        statistics = {"min": self._minima, "mean": means, "max": self._maxima}
        signals, missing = {}, {}
        for i, (name, count) in enumerate(zip(self._names, self._counts.tolist(), strict=True)):
            entry = {key: float(values[i]) if count else None for key, values in statistics.items()}
            signals[name], missing[name] = {"count": count} | entry, self.rows - count
        return {"signals": signals, "missing": missing}


def describe_table(chunks: Iterable[SignalTable] | SignalTable) -> JsonDict:
    """Returns the object that `zoo inspect --json` prints.

    Args:
      chunks: A table, or its chunks in time order. They are iterated once.

    Returns:
      The number of `rows`, the `first` and `last` time, each of the `signals` with its count,
      minimum, mean and maximum, and the `ignored` columns. `missing`, `assets`, `units`, `notes`
      and the entries of `describe_signals` follow where there are any. A statistic that does not
      exist is None, never NaN.
    """
    remaining = iter([chunks] if isinstance(chunks, SignalTable) else chunks)
    first = next(remaining)
    max_kept_rows = _MAX_KEPT_READINGS // max(len(first.names), 1)
    summary, kept, start, end = SignalSummary(first.names), [], None, None
    assets: Counter[str] = Counter()
    for chunk in chain([first], remaining):
        if summary.rows < max_kept_rows:
            kept.append(chunk[: max_kept_rows - summary.rows])
        summary.update(chunk.values)
        assets.update(() if chunk.assets is None else chunk.assets.tolist())
        if chunk.times is not None and len(chunk):
            start, end = start or chunk.times[0].isoformat(), chunk.times[-1].isoformat()

    description: JsonDict = {"rows": summary.rows, "first": start, "last": end}
    description |= {**summary.to_json(), **(first.logged or {}), "ignored": dict(first.ignored)}
    optional = {
        "missing": {name: count for name, count in description.pop("missing").items() if count},
        "assets": dict(assets),
        "units": dict(first.units),
        "notes": list(first.notes),
        "recognised_from_rows": max_kept_rows if summary.rows >= max_kept_rows else None,
    }
    description |= {key: entry for key, entry in optional.items() if entry}
    sample = dataclasses.replace(concatenate_tables(kept), labels=None, excluded=None)
    return description | describe_signals(sample)


def merge_descriptions(parts: Sequence[JsonDict]) -> JsonDict:
    """Pools the `first`, `last`, `signals` and `missing` of descriptions, for `logged`."""
    signals: JsonDict = {}
    missing: dict[str, int] = {}
    for part in parts:
        for name, entry in part["signals"].items():
            signals[name] = _pool_statistics(signals[name], entry) if name in signals else entry
            missing[name] = missing.get(name, 0) + part.get("missing", {}).get(name, 0)
    timed = [part for part in parts if part.get("first")]
    first = min((part["first"] for part in timed), key=pd.Timestamp, default=None)
    last = max((part["last"] for part in timed), key=pd.Timestamp, default=None)
    return {"first": first, "last": last, "signals": signals, "missing": missing}


def _pool_statistics(left: JsonDict, right: JsonDict) -> JsonDict:
    if not left["count"] or not right["count"]:
        return left if left["count"] else right
    count = left["count"] + right["count"]
    mean = sum(part["mean"] * (part["count"] / count) for part in (left, right))
    low, high = min(left["min"], right["min"]), max(left["max"], right["max"])
    return {"count": count, "min": low, "mean": mean, "max": high}
