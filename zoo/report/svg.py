"""Paths for small inline SVG charts, of which a page can hold hundreds."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from zoo.report.downsampling import PeakBuckets

Vector = Float[np.ndarray, " points"]

WIDTH, HEIGHT = 1000, 100  # of every chart's view box
_MOST_CELLS = 96


class Scale(NamedTuple):
    """From values to heights: linear within `reach` of `centre`, and logarithmic beyond."""

    low: float
    high: float
    centre: float
    reach: float

    @classmethod
    def linear(cls, values: Vector) -> Self:
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (np.nan, np.nan)
        return cls(low, high, low, 1e3 * (high - low) or 1.0)

    @classmethod
    def around(cls, values: Vector, threshold: float) -> Self:
        """Keeps the threshold in sight, however high the spikes."""
        scale = cls.linear(np.r_[values, threshold])
        finite = values[np.isfinite(values)]
        if not len(finite):
            return scale
        centre = float(np.quantile(finite, 0.25))
        reach = abs((threshold if np.isfinite(threshold) else np.median(finite)) - centre)
        return scale._replace(centre=centre, reach=float(reach) or scale.reach)

    def y(self, values: Vector) -> Vector:
        """Downwards, as in SVG."""
        low, high, bent = (
            np.arcsinh((part - self.centre) / self.reach) for part in (self.low, self.high, values)
        )
        shares = (
            np.clip((bent - low) / (high - low), 0, 1) if high > low else np.sign(bent) / 2 + 0.5
        )
        return HEIGHT * (0.96 - 0.92 * shares)


def line(x: Vector, y: Vector, buckets: int) -> str:
    """Keeps the lowest and the highest point of each bucket, and breaks where one has no value."""
    thinned = PeakBuckets((2,), buckets)
    thinned.add(np.stack([y, -y]), np.arange(len(y), dtype=float))
    peaks = thinned.peaks()
    commands, drawing = [], False
    for present, pair in zip(
        np.isfinite(peaks.value[0]), peaks.position.T.astype(int), strict=True
    ):
        for i in sorted(set(pair)) if present else ():
            commands.append(f"L{x[i]:.0f} {y[i]:.0f}" if drawing else f"M{x[i]:.0f} {y[i]:.0f}h0")
            drawing = True
        drawing = present
    return "".join(commands)


def runs(marked: Bool[np.ndarray, " points"]) -> Int[np.ndarray, "runs 2"]:
    """Where each run of True starts, and one past its end."""
    return np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)


def bands(x: Vector, marked: Bool[np.ndarray, " points"]) -> str:
    """A rectangle over each run of marked points, wide enough to see even for one."""
    covered = np.zeros(WIDTH + 1, bool)
    for start, stop in runs(marked):
        covered[max(round(x[start]) - 2, 0) : round(x[stop - 1]) + 3] = True
    return "".join(f"M{a} 0H{b}V{HEIGHT}H{a}z" for a, b in runs(covered))


def outline(marked: Bool[np.ndarray, "rows columns"]) -> str:
    """The border of the marked cells, in a view box of one unit a cell."""
    step = -(-max(marked.shape) // _MOST_CELLS)
    ys, xs = (np.r_[np.arange(0, size, step), size] for size in marked.shape)
    marked = np.logical_or.reduceat(np.logical_or.reduceat(marked, ys[:-1], 0), xs[:-1], 1)
    level = np.diff(np.pad(marked, ((1, 1), (0, 0))), axis=0)
    upright = np.diff(np.pad(marked.T, ((1, 1), (0, 0))), axis=0)
    return "".join(
        [f"M{xs[a]} {y}H{xs[b]}" for y, row in zip(ys, level, strict=True) for a, b in runs(row)]
        + [
            f"M{x} {ys[a]}V{ys[b]}"
            for x, row in zip(xs, upright, strict=True)
            for a, b in runs(row)
        ]
    )
