"""The phases of a receiver's day and the rules' measures (Patra et al. 2024, section 3.2)."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Series = Float[np.ndarray, " frames"]
Image = Float[np.ndarray, "height width"]

TEMPLATES = 5
_PEAK_REACHED = 0.9  # of the way from the day's lowest mean to its plateau


def find_plateau(means: Series) -> float:
    """Returns the day's working level: a quantile that ignores cold spells and spikes."""
    return float(np.quantile(means, 0.75))


def find_phases(means: Series) -> np.ndarray:
    """Returns each frame's phase. The middle spans all frames that are near the plateau."""
    lowest = means.min()
    hot = np.flatnonzero(means - lowest >= _PEAK_REACHED * (find_plateau(means) - lowest))
    passed = np.searchsorted([hot[0], hot[-1] + 1], np.arange(len(means)), side="right")
    return np.array(["start", "middle", "end"], object)[passed]


def mark_trend_reversals(
    means: Series, phase: np.ndarray, margin: float
) -> Bool[np.ndarray, " frames"]:
    """Marks where a start has fallen below its peak, or an end has risen above its minimum."""
    wrong = np.zeros(len(means), bool)
    for name, sign in (("start", 1), ("end", -1)):
        rising = sign * means[phase == name]
        wrong[phase == name] = np.maximum.accumulate(rising) - rising > margin
    return wrong


def measure_difference(image: Image, other: Image) -> float:
    """Returns the measure of R1 and R3: the 95th percentile of the squared differences."""
    return float(np.quantile(np.square(image - other), 0.95))


def measure_horizontal_edges(image: Image) -> float:
    """Returns R4's largest step from one row to the next."""
    return float(np.abs(np.diff(image, axis=0)).max(initial=0))


def measure_vertical_edges(image: Image) -> float:
    """Returns R4's mean Sobel response to the steps from one column to the next."""
    edges = ndimage.sobel(np.diff(image, axis=1), axis=1)
    return float(np.abs(edges).mean()) if edges.size else 0.0


def mark_outliers(scores: Series, deviations: float) -> Bool[np.ndarray, " frames"]:
    """Marks the scores that exceed the median by `deviations` robust standard deviations."""
    median = np.median(scores)
    spread = 1.4826 * np.median(np.abs(scores - median))
    # Without noise the spread is nil, and rounding alone would pass it.
    return scores > median + deviations * max(spread, 0.01 * median)
