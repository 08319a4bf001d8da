"""Angles in degrees: recognising them, and moving their wrap away from where they point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from zoo.data.signals.hints import Hints
from zoo.data.signals.series import LARGEST_READING, Cells, Readings

# An angle keeps near a direction if it meets one of these: degrees from it, and share of readings.
# The second leaves room for faults, but not for a wind that only prevails.
_NEAR = ((90.0, 0.98), (45.0, 0.92))
_FOLLOWING = 30.0  # degrees within which an angle follows another
_FOLLOWING_SHARE = 0.8
_FEWEST_ROWS = 16


class Angle(NamedTuple):
    """An angle that a detector gets as its difference from where it usually points.

    In `unwrap`, each field is an array with an entry an angle.

    Attributes:
      column: Its place among the signals.
      direction: Its circular mean, less the reference if it has one.
      reference: The column of the angle that it follows, or -1.
    """

    column: int
    direction: float
    reference: int = -1


def wrap(degrees: Float64[np.ndarray, "*n"]) -> Float64[np.ndarray, "*n"]:
    """Returns the same directions, from -180 up to 180."""
    return (degrees + 180) % 360 - 180


def unwrap(angles: Angle, values: Cells) -> tuple[Cells, Cells]:
    """Returns each angle's difference from where it usually points, and the reading less that."""
    usual = angles.direction + np.where(angles.reference >= 0, values[:, angles.reference], 0.0)
    readings = values[:, angles.column]
    differences = wrap(readings - usual)
    return differences, np.where(np.isnan(readings), usual % 360, readings - differences)


def is_angle(assets: Sequence[Readings], hints: Hints) -> bool:
    """Returns whether the readings fit a circle, and wrap or are named as an angle."""
    values = np.concatenate([one.values for one in assets])
    # A flag or a vibration may be named after the yaw too, but its numbers are small.
    named = hints.angle and len(values) > 0 and np.abs(values).max() > 10
    if len(values) < 2 or np.ptp(values) < (1e-9 if named else 300):
        return False
    for start in (0, -180):
        inside = (values >= start - 0.5) & (values <= start + 360.5)
        if inside.mean() >= 0.98:
            return named or _wraps(values[inside] - start, 12 if hints.measurement else 3)
    return False


def _wraps(values: Float64[np.ndarray, " readings"], fewest: int) -> bool:
    """Returns whether readings from 0 to 360 cross north as they cross any other direction."""
    changes = np.diff(values)
    sizes = np.abs(changes)
    crossing = sizes > 270
    crossings = np.count_nonzero(crossing)
    if crossings < fewest or crossings < 2 * np.count_nonzero((sizes > 135) & (sizes < 225)):
        return False
    # A machine that trips from near 360 lands on the same zero each time.
    low_sides = np.minimum(values[1:], values[:-1])[crossing]
    ordinary = sizes[~crossing & (sizes > 0)]
    if np.mean(low_sides == low_sides.min()) > 0.7 or not len(ordinary):
        return False
    return bool(np.median(360 - sizes[crossing]) <= 4 * np.quantile(ordinary, 0.9))


def describe_angles(values: Cells, columns: Sequence[int], hints: Sequence[Hints]) -> list[Angle]:
    """Returns those of the angles in `columns` that keep near a direction, or near another."""
    unwrapped: list[Angle] = []
    free: list[int] = []
    read = {
        c: np.where(np.abs(values[:, c]) < LARGEST_READING, values[:, c], np.nan) for c in columns
    }
    for column in sorted(columns, key=lambda column: hints[column].follower):
        own = read[column][~np.isnan(read[column])]
        near = any(_concentration(own, within)[1] >= share for within, share in _NEAR)
        if len(own) and (near or np.ptp(own) <= 180):
            unwrapped.append(Angle(column, _concentration(own, 180)[0]))
            continue
        fits = [(*_concentration(read[column] - read[c], _FOLLOWING), c) for c in free]
        direction, share, reference = max(fits, key=lambda fit: fit[1], default=(0.0, 0.0, -1))
        if share >= _FOLLOWING_SHARE:
            unwrapped.append(Angle(column, direction, reference))
        else:
            free.append(column)
    return sorted(unwrapped)


def _concentration(degrees: Float64[np.ndarray, " rows"], within: float) -> tuple[float, float]:
    """Returns the circular mean, and the share of the readings that lie `within` of it."""
    degrees = degrees[~np.isnan(degrees)]
    if not len(degrees):
        return 0.0, 0.0
    mean = round(float(np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True)), 1)
    near = np.abs(wrap(degrees - mean)) <= within
    return mean, float(near.sum() / max(len(degrees), _FEWEST_ROWS))
