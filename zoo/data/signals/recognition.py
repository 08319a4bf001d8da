"""Recognising the kind and the resolution of each signal of a table."""

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from zoo.data.signals import angles, counters, formulas, resolution, states
from zoo.data.signals.hints import Hints, read_hints
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.series import LARGEST_READING, Readings
from zoo.data.table import SignalTable
from zoo.detector import SignalKind

_MOST_ASSETS = 24
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def recognise_signals(data: SignalTable) -> SignalProfile:
    """Returns the profile of `data`'s signals. Its `kinds` and `steps` overrule the values.

    A table without rows gives only what the user said. A fleet is judged by its longest assets.
    """
    width, parts = len(data.names), split_assets(data)
    hints = [read_hints(name, data.units.get(name, "")) for name in data.names]
    kinds, steps, decimals = np.zeros(width, np.int8), np.zeros(width), np.zeros(width, np.int64)
    seconds, found = to_seconds(data.times), []
    for column, name in enumerate(data.names):
        assets = [select_readings(data.values[:, column], seconds, rows) for rows in parts]
        given = data.kinds.get(name)
        kinds[column] = SignalKind[given.upper()] if given else _choose_kind(assets, hints[column])
        if kinds[column] == SignalKind.COUNTER:
            found.append(counters.describe_counter(column, assets))
        if name in data.steps:
            steps[column], decimals[column] = data.steps[name], -1
            continue
        if kinds[column] != SignalKind.STATE:  # the distance between set points is no resolution
            steps[column] = resolution.learn_step(assets)
        decimals[column] = resolution.choose_decimals(steps[column], assets)

    def columns_of(kind: SignalKind) -> list[int]:
        return np.flatnonzero(kinds == kind).tolist()

    analog = columns_of(SignalKind.ANALOG)
    # Pooled over assets at different levels, any two signals would look like copies.
    computed = formulas.find_formulas(data.values[parts[0]], steps, analog, hints)
    computed = {c: inputs for c, inputs in computed.items() if data.names[c] not in data.kinds}
    kinds[list(computed)] = SignalKind.COMPUTED
    unwrapped = angles.describe_angles(data.values, columns_of(SignalKind.ANGLE), hints)
    kinds[[angle.column for angle in unwrapped]] = SignalKind.ANALOG
    return SignalProfile(
        kinds,
        steps,
        decimals,
        counters=tuple(found),
        angles=tuple(unwrapped),
        formulas=computed,
        states=tuple(c for c in columns_of(SignalKind.STATE) if data.names[c] not in data.kinds),
        given_kinds=dict(data.kinds),
        given_steps=dict(data.steps),
    )


def _choose_kind(assets: list[Readings], hints: Hints) -> SignalKind:
    is_angle = angles.is_angle(assets, hints)
    # An angle that turns one way, such as the sun's azimuth, also looks like a counter.
    if not (is_angle and hints.angle) and counters.is_counter(assets, hints):
        return SignalKind.COUNTER
    if is_angle:
        return SignalKind.ANGLE
    return SignalKind.STATE if states.is_state(assets, hints) else SignalKind.ANALOG


def split_assets(
    data: SignalTable, most: int | None = _MOST_ASSETS
) -> list[Int64[np.ndarray, " rows"] | slice]:
    """Returns the rows of the `most` longest assets. A plain table is one asset."""
    if data.assets is None or not len(data):
        return [slice(None)]
    codes = pd.factorize(data.assets)[0]
    counts = np.bincount(codes)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    return [rows[code] for code in np.argsort(-counts, kind="stable")[:most]]


def select_readings(
    column: Float64[np.ndarray, " rows"],
    seconds: Float64[np.ndarray, " rows"] | None,
    rows: Int64[np.ndarray, " chosen"] | slice,
) -> Readings:
    """Returns the readings that `column` has in these rows."""
    values = np.ascontiguousarray(column[rows])
    clock = np.arange(len(values), dtype=np.float64) if seconds is None else seconds[rows]
    present = np.abs(values) < LARGEST_READING
    return Readings(values[present], clock[present], seconds is not None)


def to_seconds(times: pd.DatetimeIndex | None) -> Float64[np.ndarray, " rows"] | None:
    """Returns seconds since 1970, the same whatever unit the times are kept in."""
    if times is None:
        return None
    rate = TICKS_PER_SECOND[times.unit]
    whole, part = np.divmod(times.asi8, rate)
    return whole + part / rate
