"""What a fleet's preprocessing keeps of earlier rows, to give each asset its peers' values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64, Int64


class PeerHistory(NamedTuple):
    """The arrays may have fewer assets than the fleet: the others have had no row yet.

    Attributes:
      latest: Each asset's last values, prepared but not centred.
      intervals: The nanoseconds between each asset's last two times, NaN if unknown.
      centres: The first median that each asset got, which is subtracted from all later ones.
      votes: How often a signal differed from the peers' median, less how often it was the same.
    """

    latest: Float64[np.ndarray, "assets signals"]
    intervals: Float64[np.ndarray, " assets"]
    centres: Float64[np.ndarray, "assets signals"]
    votes: Int64[np.ndarray, " signals"]

    @classmethod
    def start(cls, signals: int) -> "PeerHistory":
        nothing = np.zeros((0, signals))
        return cls(nothing, np.zeros(0), nothing, np.zeros(signals, np.int64))

    def to_json(self) -> dict[str, Any]:
        return {
            name: np.where(np.isnan(part), np.array(None), part).tolist()
            for name, part in self._asdict().items()
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], signals: int) -> "PeerHistory":
        intervals = np.array(saved["intervals"], float)
        latest, centres = (
            np.array(saved[name], float).reshape(len(intervals), signals)
            for name in ("latest", "centres")
        )
        return cls(latest, intervals, centres, np.array(saved["votes"], np.int64).reshape(signals))
