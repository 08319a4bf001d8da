"""A table of signals on the host, as every table reader returns it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int8, Shaped

UNLABELLED = -1


@dataclasses.dataclass(frozen=True, eq=False)
class SignalTable:
    """Sensor readings in time order, or in input order if they have no times.

    `zoo.read` returns one for tabular data. Its length is its number of rows. Indexing it with a
    slice, a boolean mask or an array of positions returns a table of those rows.

    Attributes:
      names: The signals' names, which are unique.
      values: The readings in the file's units. A missing one is NaN, and none is infinite.
      times: The time of each row, never NaT. They are in UTC if the source gave offsets, and
        have no time zone otherwise.
      labels: The ground truth of each row: 0 normal, 1 anomalous, -1 not given.
      units: The unit of each signal that has one.
      ignored: The columns that were not read as signals, each with the reason.
      source: What messages call the data, usually its path.
      notes: One sentence for each other thing that the reader left out or decided.
      logged: If the rows were aligned from samples with a time each, the summary of all those
        samples that `zoo inspect` prints.
      assets: In a fleet, the name of each row's asset.
      asset_column: The column that held the assets' names.
      excluded: True for rows during logged events, which are scored but not learned.
      kinds: The kinds, such as "counter", that the user gave some signals to override recognition.
      steps: The resolutions that the user gave some signals, in the file's units.

    Example:
      >>> import pandas as pd
      >>> import zoo
      >>> times = pd.date_range("2024-05-01", periods=3, freq="10min")
      >>> data = zoo.read(pd.DataFrame({"flow": [4.0, 4.2, 9.9], "label": [0, 0, 1]}, times))
      >>> data.names, len(data)
      (('flow',), 3)
      >>> data[data.labels == 0].values.tolist()
      [[4.0], [4.2]]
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
        names = ("values", "times", "labels", "assets", "excluded")
        taken = {name: field[rows] for name in names if (field := getattr(self, name)) is not None}
        return dataclasses.replace(self, **taken)


def concatenate_tables(parts: Sequence[SignalTable]) -> SignalTable:
    """Joins consecutive chunks of one table. Names, units and notes are those of the first."""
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
