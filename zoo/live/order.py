"""The rule for late and repeated samples: for each asset, time only goes forward."""

import time
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.live.protocols import Skip

_DAY = 86_400 * 10**9
_MOST_AT_ONE_TIME = 1000

Latest = Mapping[str, list[Any]]
"""For each asset: the time of its last sample in nanoseconds, and checksums of those at it."""


def assets_of(data: Data) -> np.ndarray:
    """One nameless asset, unless it is a fleet."""
    assets = getattr(data, "assets", None)
    return np.full(len(data), "", object) if assets is None else assets


def in_order(data: Data, latest: Latest, skip: Skip) -> Bool[np.ndarray, " n"]:
    """Which samples of a feed are new, taken one by one as they came."""
    keep = np.ones(len(data), bool)
    if data.times is None:
        return keep
    ticks, horizon = data.times.as_unit("ns").asi8.tolist(), time.time_ns() + _DAY
    last: dict[str, tuple[int, list[int]]] = {}  # a time, and the rows of `data` at it
    for row, (asset, now) in enumerate(zip(assets_of(data), ticks, strict=True)):
        then, sums = latest.get(asset, (None, []))
        before, rows = last.get(asset, (then, []))
        kind = why = ""
        if before is not None and now < before:
            kind, why = "late", "is older than the last"
        elif _is_far_ahead(now, before, horizon):
            kind, why = "bad", "lies more than a day in the future"
        elif now == before:
            seen = [*(sums if now == then else []), *(_checksum(data, i) for i in rows)]
            kind, why = ("repeated", "came before") if _checksum(data, row) in seen else ("", "")
        if kind:
            keep[row], whose = False, f" of {asset!r}" if asset else ""
            skip(kind, f"{data.source}: the sample{whose} at {data.times[row].isoformat()} {why}")
        else:
            last[asset] = now, [*rows[-_MOST_AT_ONE_TIME:], row] if now == before else [row]
    return keep


def _is_far_ahead(now: int, before: int | None, horizon: int) -> bool:
    """One wrong year would make all that follows late. A whole feed may be dated ahead."""
    if before is None:
        return now > horizon + 3650 * _DAY
    return now > horizon > before and now - before > _DAY


def after(data: Data, latest: Latest) -> Bool[np.ndarray, " n"]:
    """Which samples of a file are later than all that were judged."""
    if data.times is None or not latest:
        return np.ones(len(data), bool)
    codes, assets = pd.factorize(assets_of(data))
    never = np.iinfo(np.int64).min
    limits = np.array([latest.get(asset, [never])[0] for asset in assets], np.int64)
    return data.times.as_unit("ns").asi8 > limits[codes]


def advanced(latest: Latest, data: Data) -> Latest:
    """`latest` once `data` is judged, which is in order."""
    if data.times is None:
        return latest
    ticks, (codes, assets) = data.times.as_unit("ns").asi8, pd.factorize(assets_of(data))
    newest = np.full(len(assets), np.iinfo(np.int64).min)
    np.maximum.at(newest, codes, ticks)
    following = dict(latest)
    for row in np.flatnonzero(ticks == newest[codes]).tolist():
        asset, now = assets[codes[row]], int(ticks[row])
        then, sums = following.get(asset, (None, []))
        earlier: list[int] = sums[-_MOST_AT_ONE_TIME:] if then == now else []
        following[asset] = [now, [*earlier, _checksum(data, row)]]
    return following


def _checksum(data: Data, row: int) -> int:
    if isinstance(data, ImageSet):
        return zlib.crc32(ascii(data.paths[row]).encode())
    return zlib.crc32(np.nan_to_num(data.values[row], nan=np.inf).tobytes())
