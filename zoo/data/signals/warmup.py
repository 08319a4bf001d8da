"""Keeps the first rows of a watch that starts without a model, to recognise its signals from.

Recognition runs at fixed row counts, so that its result does not depend on how rows are chunked.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.data.serialisation import decode_floats, encode_floats, to_json_dict
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.segments import Matrix, Vector
from zoo.data.signals.transform import SignalTransform
from zoo.data.table import SignalTable
from zoo.utils.files import JsonDict

_CHECK_ROWS = (32, 128, 320, 512, 1024, 2048, 4096)  # Recognition runs at these rows per asset.
_MAX_READINGS = 400_000  # The buffer is bounded because every checkpoint writes all of it.
_MAX_CHUNKS = 64
# Three columns follow the readings: microseconds since 1970, the asset's number, and `excluded`.
_TIME, _ASSET, _EXCLUDED = -3, -2, -1
_EXTRA_COLUMNS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class WarmupBuffer:
    """All rows of a watch so far. A "check" is one run of recognition on them.

    Attributes:
      seed: The seed of the detector's first state, from which it learns the rows again if a
        check changes the transforms.
      units: The unit of each signal that has one.
      checks: The number of checks made.
      rows: The number of rows kept.
      assets: The names of the rows' assets, in order of first appearance.
      chunks: The rows, each with three extra columns.
    """

    seed: int
    units: Mapping[str, str]
    checks: int = 0
    rows: int = 0
    assets: tuple[str, ...] = ()
    chunks: tuple[Matrix, ...] = dataclasses.field(default=(), repr=False)

    def count_until_check(self, data: SignalTable) -> int:
        """Returns how many rows of `data` come before the next check; all, if none is due."""
        max_rows = _get_max_rows(len(data.names))
        if data.assets is None:
            return min(len(data), max(min(_CHECK_ROWS[self.checks], max_rows) - self.rows, 0))
        rows_before = self.rows + np.arange(len(data))
        codes = AssetIndex(self.assets).group_rows(data.assets).codes
        assets_before = np.maximum.accumulate(np.append(max(len(self.assets), 1), codes[:-1] + 1))
        due = rows_before >= np.minimum(_CHECK_ROWS[self.checks] * assets_before, max_rows)
        if data.times is not None:  # Comparison with peers needs the rows of one time together.
            times = _to_microseconds(data)
            last = self.chunks[-1][-1, _TIME] if self.chunks else np.nan
            due &= (times != np.append(last, times[:-1])) | (rows_before >= 2 * max_rows)
        return int(due.argmax()) if due.any() else len(data)

    def extend(self, data: SignalTable) -> Self:
        """Returns the buffer with these rows appended."""
        chunk, assets = np.zeros((len(data), len(data.names) + _EXTRA_COLUMNS)), self.assets
        chunk[:, :-_EXTRA_COLUMNS], chunk[:, _TIME] = data.values, _to_microseconds(data)
        if data.assets is not None:
            index = AssetIndex(assets)
            chunk[:, _ASSET] = index.group_rows(data.assets).codes
            assets = tuple(index)
        if data.excluded is not None:
            chunk[:, _EXCLUDED] = data.excluded
        chunks = (*self.chunks, chunk)
        if len(chunks) > _MAX_CHUNKS:
            chunks = (np.concatenate(chunks),)
        return type(self)(self.seed, self.units, self.checks, self.rows + len(data), assets, chunks)

    def record_check(self) -> Self | None:
        """Returns the buffer with one more check counted, or None if that was the last."""
        is_full = self.rows >= _get_max_rows(self.chunks[0].shape[1] - _EXTRA_COLUMNS)
        is_last = is_full or self.checks + 1 == len(_CHECK_ROWS)
        return None if is_last else dataclasses.replace(self, checks=self.checks + 1)

    def to_table(self, names: tuple[str, ...], profile: SignalProfile) -> SignalTable:
        """Returns the rows under these names, with the user's overrides from `profile`."""
        rows = np.concatenate(self.chunks)
        times, codes, excluded = rows[:, -_EXTRA_COLUMNS:].T
        timed = not np.isnan(times).any()
        return SignalTable(
            names,
            rows[:, :-_EXTRA_COLUMNS],
            pd.DatetimeIndex(times.astype(np.int64).astype("datetime64[us]")) if timed else None,
            units=self.units,
            assets=np.array(self.assets, object)[codes.astype(int)] if self.assets else None,
            excluded=excluded > 0 if excluded.any() else None,
            kinds=profile.given_kinds,
            steps=profile.given_steps,
        )

    def to_json(self) -> JsonDict:
        """Returns the buffer as model.json holds it."""
        fields = {k: getattr(self, k) for k in ("seed", "units", "checks", "rows", "assets")}
        readings = encode_floats(np.concatenate(self.chunks)) if self.chunks else None
        return to_json_dict(fields) | {"readings": readings}

    @classmethod
    def from_json(cls, saved: JsonDict, signals: int) -> Self:
        """Restores the result of `to_json`, for so many signals."""
        rows, checks, assets = saved["rows"], saved["checks"], tuple(saved["assets"])
        if checks not in range(len(_CHECK_ROWS)):
            raise ValueError("the first rows have been checked too often")
        shape = rows, signals + _EXTRA_COLUMNS
        chunks = (decode_floats(saved["readings"], shape),) if rows else ()
        return cls(saved["seed"], dict(saved["units"]), checks, rows, assets, chunks)


def kinds_to_json(transform: SignalTransform | None, warmup: WarmupBuffer | None) -> JsonDict:
    """Returns the entries of model.json for those of the two that are not None."""
    parts = {"transform": transform, "head": warmup}
    return {key: part.to_json() for key, part in parts.items() if part}


def kinds_from_json(saved: JsonDict, signals: int, assets: int) -> dict[str, Any]:
    """Returns the `transform` and `warmup` fields that were saved. Older models have neither."""
    fields: dict[str, object] = {}
    if "transform" in saved:
        fields["transform"] = SignalTransform.from_json(saved["transform"], signals, assets)
    if "head" in saved:
        fields["warmup"] = WarmupBuffer.from_json(saved["head"], signals)
    return fields


def _get_max_rows(signals: int) -> int:
    return max(_MAX_READINGS // signals, _CHECK_ROWS[2])


def _to_microseconds(data: SignalTable) -> Vector:
    if data.times is None:
        return np.full(len(data), np.nan)
    ticks = data.times.asi8.view(f"datetime64[{data.times.unit}]")
    return ticks.astype("datetime64[us]").view(np.int64).astype(np.float64)
