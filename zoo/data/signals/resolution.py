"""A sensor's resolution: learning its step, and noticing later data that is rounded further."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int64

from zoo.data.signals.series import Cells, Mask, PerAsset, Readings, Series

DEFAULT_DECIMALS = 4
RUN_TO_BELIEVE = 12
"""So many changes in a row must be rounded for a signal's own readings to set its step."""
RUN_BY_CHANCE = 4
"""The first changes of such a run may be round by chance, and say nothing of its decimals."""
ROW_EVIDENCE = 8
"""So many digits must be missing from a row, over all its signals, for it to count as rounded."""

_MOST_DECIMALS = 9
_MOST_LOST_DIGITS = 3  # that one reading adds to the evidence on its row
_SAMPLE = 4096
_FEWEST_MULTIPLES = 8
_ON_GRID = 0.85  # the rest may be faults


class RoundingState(NamedTuple):
    """Each signal's current run of readings that are rounder than those learned. NaN is none.

    Attributes:
      reading: The last one of the run.
      changes: How often the reading has changed in the run.
      decimals: The most decimals that a reading of the run needed.
    """

    reading: PerAsset
    changes: PerAsset
    decimals: PerAsset


def learn_step(assets: Sequence[Readings]) -> float:
    """Returns the step between neighbouring values of the sensor's scale, or 0 if none shows."""
    values = np.concatenate([one.values for one in assets])
    # Changes, unlike readings, stay on the scale through an offset.
    changes = np.abs(np.concatenate([np.diff(one.values) for one in assets]))
    sizes = np.abs(np.concatenate([one.values[1:] for one in assets]))
    moves = changes[changes > 1e-13 * sizes]  # a smaller one is the rounding of a double
    holds = len(moves) < 0.98 * len(changes)
    quantum = _find_quantum(np.sort(moves[:: len(moves) // _SAMPLE + 1]), holds)
    distinct = np.unique(values[:: len(values) // _SAMPLE + 1])
    distinct = distinct[distinct != 0]
    if len(distinct) < 2:
        return 0.0
    if len(distinct) > 12 and np.subtract(*np.quantile(distinct, [0.9, 0.1])) < quantum:
        quantum = 0.0  # jumps between shut and fully open, with finer readings in between
    distinct = distinct[:: len(distinct) // 256 + 1]
    shares = is_rounded(distinct[:, None], np.arange(_MOST_DECIMALS + 1)).mean(axis=0)
    decimal = 10.0 ** -int(np.argmax(shares >= _ON_GRID)) if shares[-1] >= _ON_GRID else 0.0
    return quantum if quantum > 1.5 * decimal else decimal


def _find_quantum(moves: Float64[np.ndarray, " moves"], holds: bool) -> float:
    """Returns the largest size of which the small ones of these sorted moves are multiples."""
    if len(moves) < _FEWEST_MULTIPLES:
        return 0.0
    for size in np.unique(moves[(len(moves) * np.array([0, 0.005, 0.03, 0.2])).astype(int)])[::-1]:
        single = moves[slice(*np.searchsorted(moves, [0.9 * size, 1.1 * size]))]
        if not len(single):
            continue
        quantum = single.mean()
        multiples = moves[: np.searchsorted(moves, 8.5 * quantum)] / quantum
        whole = np.maximum(np.rint(multiples), 1)
        fits = np.abs(multiples - whole) < 0.06
        # A steady climb moves by one size too, but it never rests, nor takes two at once.
        is_scale = holds or np.count_nonzero(fits & (whole > 1)) > 0.1 * len(fits)
        sharp = len(np.unique(np.round(single / quantum, 3))) <= 6
        if fits.sum() >= max(_FEWEST_MULTIPLES, _ON_GRID * len(fits)) and is_scale and sharp:
            return float(f"{np.median(single):.4g}")
    return 0.0


def choose_decimals(step: float, assets: Sequence[Readings]) -> int:
    """Returns the most decimals that count as rounder than `step`, or -1 if none do."""
    values = np.abs(np.concatenate([one.values[:: len(one.values) // 256 + 1] for one in assets]))
    decimals = DEFAULT_DECIMALS
    if np.any(values > 0):  # beyond six digits, a float32 is round by chance
        decimals = 5 - int(np.floor(np.log10(np.median(values[values > 0]))))
    if step > 0:
        decimals = min(decimals, -int(np.floor(np.log10(step * 1.001))) - 1)
    return int(np.clip(decimals, -1, _MOST_DECIMALS))


def is_rounded(values: Cells, decimals: Int64[np.ndarray, "*columns"] | int) -> Mask:
    """Returns where a value has at most so many decimals, or is the float32 of one that has."""
    scale = 10.0**decimals
    rounded = np.rint(values * scale) / scale
    exact = np.abs(rounded - values) <= 1e-14 * np.abs(values)
    return exact | (rounded.astype(np.float32) == values)


def find_rounded(values: Cells, decimals: Int64[np.ndarray, " signals"]) -> Mask:
    """Returns where a reading is rounder than those learned. Zero is round on any scale."""
    return is_rounded(values, decimals) & (values != 0) & (decimals >= 0)


def track_steps(
    state: RoundingState,
    series: Series,
    values: Cells,
    rounded: Mask,
    learned: Float64[np.ndarray, " signals"],
    decimals: Int64[np.ndarray, " signals"],
    analog: Bool[np.ndarray, " signals"],
) -> tuple[RoundingState, Cells]:
    """Follows the rounding of the data being judged.

    A signal gets a coarser step once a run of its own changes is rounded, or at once where the
    whole row is. A reading that stays at a round number is neither.

    Args:
      state: What the rows before left.
      series: Whose each row is.
      values: The readings.
      rounded: The result of `find_rounded`.
      learned: The learned steps.
      decimals: The results of `choose_decimals`.
      analog: The signals whose round readings are evidence about the whole row.

    Returns:
      The next state, and the step of each reading.
    """
    finer = ~rounded & (np.abs(values) > 0)
    before, reading = series.look_back(values, rounded, state.reading)
    changes = series.count_since(rounded & (values != before), finer, np.fmax(state.changes, 0))
    steps, most = np.zeros(values.shape), np.zeros(values.shape)
    # Most round readings are so by chance, so each test runs only where it could succeed.
    digits = -np.log10(np.maximum(learned, 1e-30))
    weights = np.minimum(np.maximum(digits - 1, 0), _MOST_LOST_DIGITS) * analog
    if len(rows := np.flatnonzero(rounded @ weights > ROW_EVIDENCE - 0.5)):
        evidence = rounded[rows] & analog
        needed = _count_decimals(values[rows], evidence)
        steps[rows] = _row_steps(needed, evidence, finer[rows] & analog, digits, decimals)
    if np.count_nonzero(telling := changes > RUN_BY_CHANCE):
        needed = _count_decimals(values, rounded & telling)
        most = series.max_since(needed, finer, np.fmax(state.decimals, 0))
        believed = changes >= RUN_TO_BELIEVE
        steps[believed] = 10.0 ** -most[believed]
    carried = series.carry(changes, state.changes), series.carry(most, state.decimals)
    return RoundingState(reading, *carried), np.maximum(learned, steps * (decimals >= 0))


def _count_decimals(values: Cells, chosen: Mask) -> Cells:
    """Returns the decimals that the chosen values need, and 0 for the others."""
    needed, tried = np.zeros(values.shape), np.arange(_MOST_DECIMALS + 1)
    needed[chosen] = is_rounded(values[chosen][:, None], tried).argmax(axis=1)
    return needed


def _row_steps(
    needed: Cells,
    rounded: Mask,
    finer: Mask,
    digits: Float64[np.ndarray, " signals"],
    decimals: Int64[np.ndarray, " signals"],
) -> Float64[np.ndarray, "rows 1"]:
    """Returns the step of each row that is rounded as a whole, and 0 for the others."""
    most = needed.max(axis=1, keepdims=True)
    evidence = (np.clip(digits - most, 0, _MOST_LOST_DIGITS) * rounded).sum(axis=1, keepdims=True)
    refuted = (finer & (decimals >= most)).any(axis=1, keepdims=True)
    # Whole numbers are also what sensors show at a standstill.
    return np.where((evidence >= ROW_EVIDENCE) & ~refuted & (most > 0), 10.0**-most, 0)
