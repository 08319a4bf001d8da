"""A chunk of data and its scores as plain arrays, with absent columns filled in."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from zoo.data.table import SignalTable
from zoo.episodes import parse_decisions, to_nanoseconds

NO_CAUSE = -1
EVENTS = (
    "anomalous",
    "review",
    "labelled",
    "logged",
    "change_point",
    "sampling_anomaly",
    "learning",
)


class Rows(NamedTuple):
    """Consecutive rows. `number` counts from 1; `position` is as `formats.Axis` describes."""

    number: Int[np.ndarray, " rows"]
    position: Float64[np.ndarray, " rows"]
    ticks: Int[np.ndarray, " rows"]
    decision: Int[np.ndarray, " rows"]
    score: Float64[np.ndarray, " rows"]
    cause: Int[np.ndarray, " rows"]
    events: dict[str, Bool[np.ndarray, " rows"]]
    values: Float64[np.ndarray, "signals rows"]
    low: Float64[np.ndarray, "signals rows"]
    high: Float64[np.ndarray, "signals rows"]
    expected: Float64[np.ndarray, "signals rows"]


def to_rows(data: SignalTable, scores: pd.DataFrame, rows_before: int) -> Rows:
    number = rows_before + 1 + np.arange(len(data))
    cause = np.full(len(data), NO_CAUSE)
    if "root_cause" in scores:
        cause = pd.Index(data.names).get_indexer(pd.Index(scores["root_cause"]))
    return Rows(
        number=number,
        position=number.astype(float) if data.times is None else _milliseconds(data.times),
        ticks=to_nanoseconds(data.times, len(data)),
        decision=parse_decisions(scores),
        score=scores["score"].to_numpy(float),
        cause=cause,
        events=_events(data, scores),
        values=np.ascontiguousarray(data.values.T),
        **{
            part: np.stack([_numbers(scores, f"{name}.{part}") for name in data.names])
            for part in ("low", "high", "expected")
        },
    )


def _events(data: SignalTable, scores: pd.DataFrame) -> dict[str, Bool[np.ndarray, " rows"]]:
    decision = scores["decision"].array
    labels = _numbers(scores, "label") if data.labels is None else data.labels
    return {
        **{name: np.asarray(decision == name) for name in ("anomalous", "review", "learning")},
        **{name: _numbers(scores, name) == 1 for name in ("change_point", "sampling_anomaly")},
        "labelled": labels == 1,
        "logged": np.zeros(len(data), bool) if data.excluded is None else data.excluded,
    }


def _numbers(scores: pd.DataFrame, column: str) -> Float64[np.ndarray, " rows"]:
    if column not in scores:
        return np.full(len(scores), np.nan)
    return scores[column].to_numpy(float, na_value=np.nan)


def _milliseconds(times: pd.DatetimeIndex) -> Float64[np.ndarray, " rows"]:
    return times.to_numpy("datetime64[us]").astype(np.int64) / 1000
