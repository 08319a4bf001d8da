"""A table of signals on the host, as every reader delivers it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int8, Shaped

UNLABELLED = -1


@dataclasses.dataclass(frozen=True, eq=False)
class SignalTable:
    """Sensor readings in time order, or in input order where there is no time.

    Attributes:
      names: The signals, all different.
      values: Readings in the file's own units. A missing one is NaN; none is infinite.
      times: Never NaT. In UTC if the source gave offsets, else without a zone.
      labels: Ground truth: 0 normal, 1 anomalous, -1 not given.
      units: The unit of each signal that has one.
      ignored: Each column that is no signal, with the reason.
      source: What to call the data in messages.
      notes: What else was left out or decided in reading, a sentence each.
      logged: Where rows were aligned from samples, what `zoo inspect` says of the samples of the
        whole source.
      assets: In a fleet, the name of the asset that each row is of.
      asset_column: The column that held those names.
      excluded: True for the rows of logged events, which are judged but not learned.
      kinds: The kinds that the user gave some signals, such as "counter", in place of recognition.
      steps: The resolutions that the user gave some signals.
    """

    names: tuple[str, ...]
    values: Float64[np.ndarray, "rows signals"]
    times: pd.DatetimeIndex | None = None
    labels: Int8[np.ndarray, " rows"] | None = None
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    ignored: Mapping[str, str] = dataclasses.field(default_factory=dict)
    source: str = "the data"
    notes: tuple[str, ...] = ()
    logged: Mapping[str, Any] | None = None
    assets: Shaped[np.ndarray, " rows"] | None = None
    asset_column: str | None = None
    excluded: Bool[np.ndarray, " rows"] | None = None
    kinds: Mapping[str, str] = dataclasses.field(default_factory=dict)
    steps: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "SignalTable":
        return dataclasses.replace(
            self,
            values=self.values[rows],
            times=None if self.times is None else self.times[rows],
            labels=None if self.labels is None else self.labels[rows],
            assets=None if self.assets is None else self.assets[rows],
            excluded=None if self.excluded is None else self.excluded[rows],
        )


def concatenate_tables(parts: Sequence[SignalTable]) -> SignalTable:
    first = parts[0]
    if len(parts) == 1:
        return first
    labels = [np.full(len(p), UNLABELLED, np.int8) if p.labels is None else p.labels for p in parts]
    assets = [part.assets for part in parts if part.assets is not None]
    excluded = [np.zeros(len(p), bool) if p.excluded is None else p.excluded for p in parts]
    return dataclasses.replace(
        first,
        values=np.concatenate([part.values for part in parts]),
        times=None if first.times is None else first.times.append([p.times for p in parts[1:]]),
        labels=None if all(part.labels is None for part in parts) else np.concatenate(labels),
        assets=np.concatenate(assets) if assets else None,
        excluded=None if all(part.excluded is None for part in parts) else np.concatenate(excluded),
    )
