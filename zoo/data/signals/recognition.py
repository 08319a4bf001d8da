"""Recognises the kind and the resolution of each signal of a table."""

import numpy as np

from zoo.data.signals import angles, counters, formulas, readings, resolution, states
from zoo.data.signals.profile import SignalProfile
from zoo.data.table import SignalTable
from zoo.detector import SignalKind

_MAX_ASSETS = 24


def recognise_signals(data: SignalTable) -> SignalProfile:
    """Returns the profile of a table's signals.

    Args:
      data: The rows to go by. Its `kinds` and `steps` override what the values show, and are all
        that a table without rows gives. Of a large fleet, only the longest assets are used.
    """
    width, asset_rows = len(data.names), readings.split_by_asset(data)[:_MAX_ASSETS]
    hints = [readings.parse_hints(name, data.units.get(name, "")) for name in data.names]
    kinds, steps, decimals = np.zeros(width, np.int8), np.zeros(width), np.zeros(width, np.int64)
    fitted_counters = []
    for column, assets in enumerate(readings.iter_readings(data, asset_rows)):
        given = data.kinds.get(name := data.names[column])
        kinds[column] = SignalKind[given.upper()] if given else _choose_kind(assets, hints[column])
        if kinds[column] == SignalKind.COUNTER:
            fitted_counters.append(counters.fit_counter(column, assets))
        if name in data.steps:
            steps[column], decimals[column] = data.steps[name], -1
            continue
        if kinds[column] != SignalKind.STATE:  # The distance between set points is no resolution.
            steps[column] = resolution.estimate_step(assets)
        decimals[column] = resolution.choose_decimals(steps[column], assets)

    def find_columns(kind: SignalKind) -> list[int]:
        return np.flatnonzero(kinds == kind).tolist()

    # Formulas are sought in one asset. Across assets at different levels, any two signals would
    # look like copies.
    longest = data.values[asset_rows[0]]
    computed = formulas.find_formulas(longest, steps, find_columns(SignalKind.ANALOG), hints)
    computed = {c: inputs for c, inputs in computed.items() if data.names[c] not in data.kinds}
    kinds[list(computed)] = SignalKind.COMPUTED
    unwrapped = angles.fit_angles(data.values, find_columns(SignalKind.ANGLE), hints)
    kinds[[angle.column for angle in unwrapped]] = SignalKind.ANALOG
    return SignalProfile(
        kinds,
        steps,
        decimals,
        counters=tuple(fitted_counters),
        angles=tuple(unwrapped),
        formulas=computed,
        states=tuple(c for c in find_columns(SignalKind.STATE) if data.names[c] not in data.kinds),
        given_kinds=dict(data.kinds),
        given_steps=dict(data.steps),
    )


def _choose_kind(assets: list[readings.Readings], hints: readings.Hints) -> SignalKind:
    is_angle = angles.is_angle(assets, hints)
    # An angle that turns one way, such as the sun's azimuth, also looks like a counter.
    if not (is_angle and hints.angle) and counters.is_counter(assets, hints):
        return SignalKind.COUNTER
    if is_angle:
        return SignalKind.ANGLE
    return SignalKind.STATE if states.is_state(assets, hints) else SignalKind.ANALOG
