"""Says how a table was read."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from zoo.data.table import SignalTable


def describe_table(chunks: Iterable[SignalTable] | SignalTable) -> dict[str, Any]:
    """The object that `zoo inspect --json` prints. What does not exist is None, never NaN."""
    later = iter([chunks] if isinstance(chunks, SignalTable) else chunks)
    opening = next(later)
    width = len(opening.names)
    rows, first, last = 0, None, None
    counts, means = np.zeros(width, np.int64), np.zeros(width)
    lows, highs = np.full(width, np.nan), np.full(width, np.nan)
    for chunk in filter(len, chain([opening], later)):
        rows += len(chunk)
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
    ignored = dict(opening.ignored)
    return {"rows": rows, "first": first, "last": last, "signals": signals, "ignored": ignored}
