"""What a fleet's preprocessing keeps of earlier rows, to give each asset its peers' values."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float64, Int64

from zoo.utils.files import JsonDict


class PeerHistory(NamedTuple):
    """The state behind `Signals.peers`. Its field names are keys of model.json.

    The arrays may cover fewer assets than the fleet has. The other assets have had no row yet.

    Attributes:
      latest: Each asset's last values, transformed but not centred.
      intervals: The nanoseconds between each asset's last two rows, NaN if unknown.
      centres: The first peer median that each asset got. It is subtracted from all later ones.
      votes: How often a signal differed from the peers' median, minus how often it equalled it.
        A signal without a positive count is one sensor that all assets share, and has no peers.
    """

    latest: Float64[np.ndarray, "assets signals"]
    intervals: Float64[np.ndarray, " assets"]
    centres: Float64[np.ndarray, "assets signals"]
    votes: Int64[np.ndarray, " signals"]

    @classmethod
    def start(cls, signals: int) -> Self:
        """Returns the history of a fleet with so many signals, before its first row."""
        empty = np.zeros((0, signals))
        return cls(empty, np.zeros(0), empty, np.zeros(signals, np.int64))

    @classmethod
    def from_json(cls, saved: JsonDict, signals: int) -> Self:
        """Restores a history from model.json. Raises ValueError if its shapes disagree."""
        latest, intervals, centres = (np.array(saved[name], float) for name in cls._fields[:3])
        shape, votes = (len(intervals), signals), np.array(saved["votes"], np.int64)
        return cls(latest.reshape(shape), intervals, centres.reshape(shape), votes.reshape(signals))
