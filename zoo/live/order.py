"""Finds late and repeated samples. For each asset, time may only go forward."""

import time
import zlib

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.nanoseconds import DAY, NO_TIME
from zoo.readers.tables.incremental import Skip

_MAX_CHECKSUMS = 1000

Watermarks = dict[str, tuple[int, list[int]]]
"""By asset: the last time in nanoseconds, and the checksums of the samples at that time."""


def get_assets(data: Data) -> Shaped[np.ndarray, " samples"]:
    """Returns each sample's asset. Outside a fleet the name is empty."""
    assets = getattr(data, "assets", None)
    return np.full(len(data), "", object) if assets is None else assets


def find_new_samples(
    data: Data, watermarks: Watermarks, skip: Skip
) -> Bool[np.ndarray, " samples"]:
    """Returns which samples of a feed to keep, taking them in order of arrival.

    A sample is skipped if it is older than its asset's last one, equals an earlier one of the same
    time, or is implausibly far ahead. Samples without times are all kept.
    """
    keep = np.ones(len(data), bool)
    if data.times is None:
        return keep
    ticks, tomorrow = data.times.as_unit("ns").asi8.tolist(), time.time_ns() + DAY
    watermarks = dict(watermarks)
    samples = zip(get_assets(data), ticks, _checksum(data), strict=True)
    for row, (asset, tick, checksum) in enumerate(samples):
        last_tick, checksums = watermarks.get(asset, (None, []))
        if last_tick is not None and tick < last_tick:
            kind, reason = "late", "is older than the last"
        elif _is_far_ahead(tick, last_tick, tomorrow):
            kind, reason = "bad", "lies more than a day in the future"
        elif tick == last_tick and checksum in checksums:
            kind, reason = "repeated", "came before"
        else:
            _record(watermarks, asset, tick, checksum)
            continue
        keep[row], whose = False, f" of {asset!r}" if asset else ""
        skip(kind, f"{data.source}: the sample{whose} at {data.times[row].isoformat()} {reason}")
    return keep


def find_later_samples(data: Data, watermarks: Watermarks) -> Bool[np.ndarray, " samples"]:
    """Returns which samples of a file are later than their asset's watermark."""
    if data.times is None or not watermarks:
        return np.ones(len(data), bool)
    codes, assets = pd.factorize(get_assets(data))
    limits = np.array([watermarks.get(asset, (NO_TIME, []))[0] for asset in assets], np.int64)
    return data.times.as_unit("ns").asi8 > limits[codes]


def advance_watermarks(watermarks: Watermarks, data: Data) -> Watermarks:
    """Returns the watermarks after `data`, which holds no late sample."""
    if data.times is None:
        return watermarks
    ticks, (codes, assets) = data.times.as_unit("ns").asi8, pd.factorize(get_assets(data))
    last_ticks = np.full(len(assets), NO_TIME)
    np.maximum.at(last_ticks, codes, ticks)
    watermarks, rows = dict(watermarks), np.flatnonzero(ticks == last_ticks[codes])
    for row, checksum in zip(rows, _checksum(data, rows), strict=True):
        _record(watermarks, assets[codes[row]], int(ticks[row]), checksum)
    return watermarks


def _record(watermarks: Watermarks, asset: str, tick: int, checksum: int) -> None:
    last_tick, checksums = watermarks.get(asset, (None, []))
    earlier = checksums[-_MAX_CHECKSUMS:] if tick == last_tick else []
    watermarks[asset] = tick, [*earlier, checksum]


def _is_far_ahead(tick: int, last_tick: int | None, tomorrow: int) -> bool:
    # One wrong year would make all that follows late. But a whole feed may be dated ahead, so only
    # a jump counts, or a first sample that is ten years ahead.
    if last_tick is None:
        return tick > tomorrow + 3650 * DAY
    return tick > tomorrow > last_tick and tick - last_tick > DAY


def _checksum(data: Data, rows: np.ndarray | slice = slice(None)) -> list[int]:
    if isinstance(data, ImageSet):
        return [zlib.crc32(ascii(path).encode()) for path in data.paths[rows]]
    # NaN has many bit patterns, so it is replaced by one that no reading has.
    return [zlib.crc32(row.tobytes()) for row in np.nan_to_num(data.values[rows], nan=np.inf)]
