"""Estimates a sensor's resolution, or step, and notices later data that is rounded more coarsely.

A reading is "rounded" here if it has fewer decimals than the training data's resolution gives.
A detector must not take the error of such rounding for a fault, so it is told the coarser step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int64

from zoo.data.signals.counters import ArrayT
from zoo.data.signals.profile import SignalProfile
from zoo.data.signals.readings import Readings, pool_values
from zoo.data.signals.segments import Mask, Matrix, PerAsset, Segments, Vector

MIN_RUN = 12  # A signal's step changes after this many consecutive changes to rounded readings.
CHANCE_RUN = 4  # The first changes of a run may be round by chance, so their decimals do not count.
_MIN_LOST_DIGITS = 8  # A row is rounded as a whole if its signals lack this many digits in total.
_MAX_LOST_DIGITS = 3  # One reading adds at most this many to that total.
_DEFAULT_DECIMALS, _MAX_DECIMALS = 4, 9
_SAMPLE_SIZE = 4096
_MIN_MULTIPLES = 8
_ON_GRID_SHARE = (
    0.85  # This share of the readings must lie on a step's grid. The rest may be faults.
)


class RoundingState(NamedTuple):
    """Each signal's current run of rounded readings. NaN means that there has been none.

    Attributes:
      reading: The last reading of the run.
      changes: How often the reading has changed during the run.
      decimals: The most decimals that a reading of the run needed.
    """

    reading: PerAsset
    changes: PerAsset
    decimals: PerAsset


def estimate_step(assets: Sequence[Readings]) -> float:
    """Returns the distance between adjacent values of a sensor's scale, or 0 if none shows."""
    values = pool_values(assets)
    # Unlike the readings, their changes stay multiples of the step during an offset fault.
    changes = np.abs(np.concatenate([np.diff(asset.values) for asset in assets]))
    sizes = np.abs(np.concatenate([asset.values[1:] for asset in assets]))
    jumps = changes[changes > 1e-13 * sizes]  # A smaller change is float64's rounding error.
    has_repeats = len(jumps) < 0.98 * len(changes)
    quantum = _find_quantum(np.sort(jumps[:: len(jumps) // _SAMPLE_SIZE + 1]), has_repeats)
    distinct = np.unique(values[:: len(values) // _SAMPLE_SIZE + 1])
    distinct = distinct[distinct != 0]
    if len(distinct) < 2:
        return 0.0
    if len(distinct) > 12 and np.subtract(*np.quantile(distinct, [0.9, 0.1])) < quantum:
        quantum = 0.0  # A valve may jump between shut and open, with finer readings in between.
    distinct = distinct[:: len(distinct) // 256 + 1]
    fits = _has_decimals(distinct[:, None], np.arange(_MAX_DECIMALS + 1)).mean(0) >= _ON_GRID_SHARE
    decimal_step = 10.0 ** -int(fits.argmax()) if fits[-1] else 0.0
    return quantum if quantum > 1.5 * decimal_step else decimal_step


def _find_quantum(jumps: Vector, has_repeats: bool) -> float:
    """Returns the largest size of which the small ones of some sorted jumps are multiples, or 0."""
    if len(jumps) < _MIN_MULTIPLES:
        return 0.0
    for size in np.unique(jumps[(len(jumps) * np.array([0, 0.005, 0.03, 0.2])).astype(int)])[::-1]:
        single = jumps[slice(*np.searchsorted(jumps, [0.9 * size, 1.1 * size]))]
        if not len(single):
            continue
        quantum = single.mean()
        multiples = jumps[: np.searchsorted(jumps, 8.5 * quantum)] / quantum
        nearest = np.maximum(np.rint(multiples), 1)
        fits = np.abs(multiples - nearest) < 0.06
        # A steady ramp also changes by one size, but never by zero or by twice that size.
        is_grid = has_repeats or np.count_nonzero(fits & (nearest > 1)) > 0.1 * len(fits)
        is_sharp = len(np.unique(np.round(single / quantum, 3))) <= 6
        if fits.sum() >= max(_MIN_MULTIPLES, _ON_GRID_SHARE * len(fits)) and is_grid and is_sharp:
            return float(f"{np.median(single):.4g}")
    return 0.0


def choose_decimals(step: float, assets: Sequence[Readings]) -> int:
    """Returns the most decimals that a reading can have and count as rounded, or -1 if none can."""
    values = np.abs(np.concatenate([a.values[:: len(a.values) // 256 + 1] for a in assets]))
    decimals = _DEFAULT_DECIMALS
    if np.any(values > 0):  # Beyond six significant digits, a float32 is round by chance.
        decimals = 5 - int(np.floor(np.log10(np.median(values[values > 0]))))
    if step > 0:
        decimals = min(decimals, -int(np.floor(np.log10(step * 1.001))) - 1)
    return int(np.clip(decimals, -1, _MAX_DECIMALS))


def _has_decimals(values: Matrix, decimals: Int64[np.ndarray, " columns"]) -> Mask:
    """Returns where a value has at most so many decimals, or is the float32 of one that has."""
    scale = 10.0**decimals
    rounded = np.rint(values * scale) / scale
    is_exact = np.abs(rounded - values) <= 1e-14 * np.abs(values)
    return is_exact | (rounded.astype(np.float32) == values)


def track_steps(
    profile: SignalProfile, state: RoundingState, segments: Segments, values: Matrix
) -> tuple[RoundingState, Matrix]:
    """Finds the resolution of each reading, which is coarser than the profile's if it is rounded.

    A signal gets a coarser step after a run of changes to rounded readings, or at once where the
    whole row is rounded. A reading that stays at one round number does neither.

    Args:
      profile: The signals' kinds and their resolutions in training.
      state: The state after the previous rows.
      segments: The asset of each row.
      values: The readings of all signals.

    Returns:
      The next state, and the step of each reading.
    """
    has_step = profile.decimals >= 0
    # Zero lies on every grid, so it says nothing about rounding.
    rounded = _has_decimals(values, profile.decimals) & (values != 0) & has_step
    if not (np.count_nonzero(rounded) or np.count_nonzero(state.changes > 0)):
        return state, profile.steps[None].repeat(len(values), axis=0)
    finer = ~rounded & (np.abs(values) > 0)
    last, reading = segments.shift(values, rounded, state.reading)
    changes = segments.count_since(rounded & (values != last), finer, np.fmax(state.changes, 0))
    steps, decimals = np.zeros((2, *values.shape))
    # Most readings are round only by chance, so each test runs only where it could succeed.
    max_lost = np.minimum(np.maximum(profile.digits - 1, 0), _MAX_LOST_DIGITS) * profile.analog
    if len(rows := np.flatnonzero(rounded @ max_lost > _MIN_LOST_DIGITS - 0.5)):
        needed = _count_decimals(values[rows], rounded[rows])
        by_row = find_row_decimals(profile, profile.digits, needed, rounded[rows], finer[rows])
        steps[rows] = np.where(by_row > 0, 10.0**-by_row, 0)
    if np.count_nonzero(is_significant := changes > CHANCE_RUN):
        needed = _count_decimals(values, rounded & is_significant)
        decimals = segments.max_since(needed, finer, np.fmax(state.decimals, 0))
        steps[changes >= MIN_RUN] = 10.0 ** -decimals[changes >= MIN_RUN]
    runs = map(segments.update_state, (changes, decimals), (state.changes, state.decimals))
    return RoundingState(reading, *runs), np.maximum(profile.steps, steps * has_step)


def _count_decimals(values: Matrix, mask: Mask) -> Matrix:
    """Returns the decimals that the values in `mask` need, and 0 for the others."""
    needed, candidates = np.zeros(values.shape), np.arange(_MAX_DECIMALS + 1)
    needed[mask] = _has_decimals(values[mask][:, None], candidates).argmax(axis=1)
    return needed


def find_row_decimals(
    profile: SignalProfile, digits: np.ndarray, needed: ArrayT, rounded: ArrayT, finer: ArrayT
) -> ArrayT:
    """Finds the rows that are rounded as a whole. The exported graph shares this rule.

    Args:
      profile: The signals' kinds and resolutions. Only analog signals are evidence.
      digits: `profile.digits`, in the precision to compute in.
      needed: The decimals that each rounded reading needs, of shape [rows, signals].
      rounded: Where a reading is rounded.
      finer: Where a reading is present, not zero and not rounded.

    Returns:
      The decimals that each row is rounded to, of shape [rows, 1], or 0 if it is not rounded.
      Whole numbers thus never count, since sensors show those at a standstill too.
    """
    rounded, finer = rounded & profile.analog, finer & profile.analog
    decimals = (needed * rounded).max(axis=1, keepdims=True)
    lost = ((digits - decimals).clip(0, _MAX_LOST_DIGITS) * rounded).sum(axis=1, keepdims=True)
    is_refuted = (finer & (decimals <= profile.decimals)).any(axis=1, keepdims=True)
    return decimals * ((lost >= _MIN_LOST_DIGITS) & ~is_refuted)
