"""The first rows of a watch that began with nothing, kept to recognise its signals from.

Recognition happens before fixed rows, so that it does not depend on how the rows are chunked.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float64

from zoo.data.signals.encoding import decode_floats, encode_floats
from zoo.data.signals.profile import SignalProfile
from zoo.data.table import SignalTable

CHECKS = (32, 128, 320, 512, 1024, 2048, 4096)
"""The numbers of rows, for each asset, after which the signals are recognised anew."""

_MOST_READINGS = 400_000  # all are written out at each checkpoint
_EXTRAS = 3  # columns after the readings: microseconds since 1970, the asset, and `excluded`


@dataclasses.dataclass(frozen=True, eq=False)
class WarmupBuffer:
    """The rows so far, until the last check.

    Attributes:
      seed: That of the detector's first state, from which it learns the rows again.
      units: The unit of each signal that has one.
      checks: How many of `CHECKS` have been made.
      rows: How many rows are kept.
      assets: The assets among them, in their order of coming.
      parts: The rows, as they came.
    """

    seed: int
    units: Mapping[str, str]
    checks: int = 0
    rows: int = 0
    assets: tuple[str, ...] = ()
    parts: tuple[Float64[np.ndarray, "rows columns"], ...] = dataclasses.field(
        default=(), repr=False
    )

    def count_until_check(self, data: SignalTable) -> int:
        """Returns how many rows of `data` come before the next check; all, if none is due."""
        most = _most_rows(len(data.names))
        if data.assets is None:
            return min(len(data), max(min(CHECKS[self.checks], most) - self.rows, 0))
        before = self.rows + np.arange(len(data))
        codes = self._number_assets(data.assets)[1]
        seen = np.maximum.accumulate(np.append(max(len(self.assets), 1), codes[:-1] + 1))
        due = before >= np.minimum(CHECKS[self.checks] * seen, most)
        if data.times is not None:  # peers need the rows of one time together
            times = _microseconds(data)
            last = self.parts[-1][-1, -_EXTRAS] if self.parts else np.nan
            due &= (times != np.append(last, times[:-1])) | (before >= 2 * most)
        return int(due.argmax()) if due.any() else len(data)

    def extend(self, data: SignalTable) -> Self:
        """Returns the head with these rows after its own."""
        part, assets = np.zeros((len(data), len(data.names) + _EXTRAS)), self.assets
        part[:, :-_EXTRAS], part[:, -3] = data.values, _microseconds(data)
        if data.assets is not None:
            assets, part[:, -2] = self._number_assets(data.assets)
        if data.excluded is not None:
            part[:, -1] = data.excluded
        parts = (*self.parts, part)
        if len(parts) > 64:
            parts = (np.concatenate(parts),)
        return type(self)(self.seed, self.units, self.checks, self.rows + len(data), assets, parts)

    def record_check(self) -> Self | None:
        """Returns the head once a check is made, or None if that was the last."""
        full = self.rows >= _most_rows(self.parts[0].shape[1] - _EXTRAS)
        if full or self.checks + 1 == len(CHECKS):
            return None
        return dataclasses.replace(self, checks=self.checks + 1)

    def to_table(self, names: tuple[str, ...], profile: SignalProfile) -> SignalTable:
        """Returns the rows, with the kinds and steps that the user gave for `profile`."""
        rows = np.concatenate(self.parts)
        times, codes, excluded = rows[:, -_EXTRAS:].T
        timed = not np.isnan(times).any()
        return SignalTable(
            names,
            rows[:, :-_EXTRAS],
            pd.DatetimeIndex(times.astype(np.int64).astype("datetime64[us]")) if timed else None,
            units=self.units,
            assets=np.array(self.assets, object)[codes.astype(int)] if self.assets else None,
            excluded=excluded > 0 if excluded.any() else None,
            kinds=profile.given_kinds,
            steps=profile.given_steps,
        )

    def _number_assets(self, assets: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        codes, names = pd.factorize(assets)
        known = {name: code for code, name in enumerate(self.assets)}
        numbers = np.array([known.setdefault(name, len(known)) for name in names.tolist()])
        return tuple(known), numbers[codes]

    def to_json(self) -> dict[str, Any]:
        """Returns the head as it is kept in model.json."""
        return {
            "seed": self.seed,
            "units": dict(self.units),
            "checks": self.checks,
            "rows": self.rows,
            "assets": list(self.assets),
            "readings": encode_floats(np.concatenate(self.parts)) if self.parts else None,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], width: int) -> Self:
        """Returns the head that `to_json` wrote, for so many signals."""
        rows, checks = saved["rows"], saved["checks"]
        if checks not in range(len(CHECKS)):
            raise ValueError("the first rows have been checked too often")
        parts = (decode_floats(saved["readings"], (rows, width + _EXTRAS)),) if rows else ()
        return cls(saved["seed"], dict(saved["units"]), checks, rows, tuple(saved["assets"]), parts)


def _most_rows(width: int) -> int:
    return max(_MOST_READINGS // width, CHECKS[2])


def _microseconds(data: SignalTable) -> Float64[np.ndarray, " rows"]:
    if data.times is None:
        return np.full(len(data), np.nan)
    ticks = data.times.asi8.view(f"datetime64[{data.times.unit}]")
    return ticks.astype("datetime64[us]").view(np.int64).astype(np.float64)
