"""Recognises angles in degrees, and unwraps them around the direction they usually point in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoo.data.signals.readings import Hints, Readings, mask_bad_readings, pool_values
from zoo.data.signals.segments import Matrix, Vector

# An angle has a usual direction if, for one of these (degrees, share) pairs, that share of its
# readings is within so many degrees of the mean. The second pair leaves room for faults, but not
# for a wind that merely prevails.
_CONCENTRATIONS = ((90.0, 0.98), (45.0, 0.92))
# An angle follows another if this share of their differences is within so many degrees.
_FOLLOWING_DEGREES, _FOLLOWING_SHARE = 30.0, 0.8
_MIN_ROWS = 16


class Angle(NamedTuple):
    """An angle that the detector gets as its deviation from its usual direction.

    The field names are keys of model.json. In stacked form, each field is an array over angles.

    Attributes:
      column: Its index among the signals.
      direction: Its circular mean in degrees, relative to the reference if it has one.
      reference: The column of the angle that it follows, or -1.
    """

    column: int
    direction: float
    reference: int = -1


def wrap(degrees: np.ndarray) -> np.ndarray:
    """Returns the same directions in [-180, 180)."""
    return (degrees + 180) % 360 - 180


def unwrap(angles: Angle, values: Matrix) -> tuple[Matrix, Matrix]:
    """Splits readings of angles into deviations from the usual direction, and offsets.

    Args:
      angles: The angles, stacked.
      values: The readings of all signals.

    Returns:
      The deviations and the offsets, each with one column an angle. Their sum is the reading.
    """
    usual = angles.direction + np.where(angles.reference >= 0, values[:, angles.reference], 0.0)
    readings = values[:, angles.column]
    deviations = wrap(readings - usual)
    return deviations, np.where(np.isnan(readings), usual % 360, readings - deviations)


def is_angle(assets: Sequence[Readings], hints: Hints) -> bool:
    """Returns whether the readings lie on a circle, and either wrap or are named as an angle."""
    values = pool_values(assets)
    # A flag or a vibration may be named after the yaw too, but its values are small.
    is_named = hints.angle and len(values) > 0 and np.abs(values).max() > 10
    if len(values) < 2 or np.ptp(values) < (1e-9 if is_named else 300):
        return False
    for start in (0, -180):
        inside = (values >= start - 0.5) & (values <= start + 360.5)
        if inside.mean() >= 0.98:
            return is_named or _wraps(values[inside] - start, 12 if hints.measurement else 3)
    return False


def _wraps(values: Vector, min_crossings: int) -> bool:
    """Returns whether readings from 0 to 360 cross north as they cross any other direction."""
    sizes = np.abs(np.diff(values))
    crossing = sizes > 270
    half_turns = np.count_nonzero((sizes > 135) & (sizes < 225))
    if np.count_nonzero(crossing) < max(min_crossings, 2 * int(half_turns)):
        return False
    # A machine that trips from a value near 360 lands on the same zero each time.
    low_sides = np.minimum(values[1:], values[:-1])[crossing]
    ordinary = sizes[~crossing & (sizes > 0)]
    if np.mean(low_sides == low_sides.min()) > 0.7 or not len(ordinary):
        return False
    return bool(np.median(360 - sizes[crossing]) <= 4 * np.quantile(ordinary, 0.9))


def fit_angles(values: Matrix, columns: Sequence[int], hints: Sequence[Hints]) -> list[Angle]:
    """Returns the angles that can be unwrapped: those near one direction, or near another angle.

    Args:
      values: The readings of all signals.
      columns: The columns that hold angles.
      hints: The hints of all signals.
    """
    unwrapped: list[Angle] = []
    references: list[int] = []
    degrees = {c: mask_bad_readings(values[:, c]) for c in columns}
    for column in sorted(columns, key=lambda column: hints[column].follower):
        present = degrees[column][~np.isnan(degrees[column])]
        is_near = any(_fit_direction(present, d)[1] >= share for d, share in _CONCENTRATIONS)
        if len(present) and (is_near or np.ptp(present) <= 180):
            unwrapped.append(Angle(column, _fit_direction(present, 180)[0]))
            continue
        differences = ((degrees[column] - degrees[other], other) for other in references)
        fits = [(*_fit_direction(apart, _FOLLOWING_DEGREES), other) for apart, other in differences]
        direction, share, reference = max(fits, key=lambda fit: fit[1], default=(0.0, 0.0, -1))
        if share >= _FOLLOWING_SHARE:
            unwrapped.append(Angle(column, direction, reference))
        else:
            references.append(column)
    return sorted(unwrapped)


def _fit_direction(degrees: Vector, within: float) -> tuple[float, float]:
    """Returns the circular mean, and the share of the readings `within` so many degrees of it."""
    degrees = degrees[~np.isnan(degrees)]
    mean = round(float(np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True)), 1)
    near = np.abs(wrap(degrees - mean)) <= within
    return mean, float(near.sum() / max(len(degrees), _MIN_ROWS))
