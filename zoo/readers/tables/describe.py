"""Says how a table was read."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from zoo.data.signals.describe import describe_signals
from zoo.data.table import SignalTable

_MOST_READINGS = 2_000_000  # kept in memory to recognise kinds from


def describe_table(chunks: Iterable[SignalTable] | SignalTable) -> dict[str, Any]:
    """The object that `zoo inspect --json` prints. What does not exist is None, never NaN."""
    kept: list[SignalTable] = []

    def keep_first_rows() -> Iterator[SignalTable]:
        for chunk in [chunks] if isinstance(chunks, SignalTable) else chunks:
            room = _MOST_READINGS // max(len(chunk.names), 1) - sum(map(len, kept))
            if room > 0:
                kept.append(chunk[:room])
            yield chunk

    found = _describe_rows(keep_first_rows())
    first = _concatenate(kept)
    if len(first) == _MOST_READINGS // max(len(first.names), 1):
        found["recognised_from_rows"] = len(first)
    return found | describe_signals(first)


def _concatenate(chunks: Sequence[SignalTable]) -> SignalTable:
    first = chunks[0]
    times = [chunk.times for chunk in chunks if chunk.times is not None]
    assets = [chunk.assets for chunk in chunks if chunk.assets is not None]
    return dataclasses.replace(
        first,
        values=np.concatenate([chunk.values for chunk in chunks]),
        times=times[0].append(times[1:]) if times else None,
        assets=np.concatenate(assets) if assets else None,
        labels=None,
        excluded=None,
    )


def _describe_rows(chunks: Iterable[SignalTable]) -> dict[str, Any]:
    later = iter(chunks)
    opening = next(later)
    width = len(opening.names)
    rows, first, last = 0, None, None
    counts, means = np.zeros(width, np.int64), np.zeros(width)
    lows, highs = np.full(width, np.nan), np.full(width, np.nan)
    assets: Counter[str] = Counter()
    for chunk in filter(len, chain([opening], later)):
        rows += len(chunk)
        assets.update(() if chunk.assets is None else chunk.assets.tolist())
        if chunk.times is not None:
            first, last = first or chunk.times[0].isoformat(), chunk.times[-1].isoformat()
        lows = np.fmin(lows, np.fmin.reduce(chunk.values))
        highs = np.fmax(highs, np.fmax.reduce(chunk.values))
        total = counts + (~np.isnan(chunk.values)).sum(axis=0)
        # Dividing before adding keeps a logger's 1e308 for "bad" from overflowing the sum.
        divisor = np.maximum(total, 1)
        means = means * (counts / divisor) + np.nansum(chunk.values / divisor, axis=0)
        counts = total
    statistics = {"min": lows, "mean": np.clip(means, lows, highs), "max": highs}
    signals = {
        name: {"count": int(counts[i])}
        | {key: float(values[i]) if counts[i] else None for key, values in statistics.items()}
        for i, name in enumerate(opening.names)
    }
    missing = {name: rows - int(count) for name, count in zip(signals, counts, strict=True)}
    found: dict[str, Any] = {
        "rows": rows,
        "first": first,
        "last": last,
        "signals": signals,
        "missing": missing,
    }
    found |= opening.logged or {}
    extras = {
        "missing": {name: count for name, count in found.pop("missing").items() if count},
        "assets": dict(assets),
        "units": dict(opening.units),
        "notes": list(opening.notes),
    }
    return found | {"ignored": dict(opening.ignored)} | {k: v for k, v in extras.items() if v}


def describe_samples(
    signals: Mapping[str, Float64[np.ndarray, " samples"]], first: pd.Timestamp, last: pd.Timestamp
) -> dict[str, Any]:
    """The part of a description that aligning samples into rows would change."""
    parts = [_describe_rows([SignalTable((name,), own[:, None])]) for name, own in signals.items()]
    return merge_descriptions(parts) | {"first": first.isoformat(), "last": last.isoformat()}


def merge_descriptions(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """That part, for the samples of several tables together."""
    signals: dict[str, dict[str, Any]] = {}
    missing: dict[str, int] = {}
    for part in parts:
        for name, new in part["signals"].items():
            signals[name] = _pooled(signals[name], new) if name in signals else new
            missing[name] = missing.get(name, 0) + part.get("missing", {}).get(name, 0)
    timed = [part for part in parts if part["first"]]
    return {
        "first": min((part["first"] for part in timed), key=pd.Timestamp, default=None),
        "last": max((part["last"] for part in timed), key=pd.Timestamp, default=None),
        "signals": signals,
        "missing": missing,
    }


def _pooled(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    if not old["count"] or not new["count"]:
        return old if old["count"] else new
    count = old["count"] + new["count"]
    return {
        "count": count,
        "min": min(old["min"], new["min"]),
        "mean": sum(part["mean"] * (part["count"] / count) for part in (old, new)),
        "max": max(old["max"], new["max"]),
    }
