"""Path data for small inline SVG charts, of which a page can hold hundreds.

The `draw_` functions return the `d` attribute of a `<path>`. They take coordinates of the view
box: x from 0 to `WIDTH`, and y downwards from 0.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from zoo.episodes import Mask
from zoo.report.downsampling import MinMaxDownsampler
from zoo.report.pictures import find_finite_range

Vector = Float[np.ndarray, " points"]

WIDTH, HEIGHT = 1000, 100
"""The size of a chart's view box."""

_MAX_OUTLINE_CELLS = 96


class Scale(NamedTuple):
    """An arcsinh scale from values to y: linear near `centre`, and logarithmic further away.

    Attributes:
      low: The value at the bottom of the chart.
      high: The value at its top.
      centre: The middle of the linear part.
      linear_width: How far from `centre` the linear part reaches.
    """

    low: float
    high: float
    centre: float
    linear_width: float

    @classmethod
    def fit_linear(cls, values: Vector) -> Self:
        """Returns a scale that spans the finite values, and is linear over all of them."""
        low, high = find_finite_range(values)
        return cls(low, high, low, 1e3 * (high - low) or 1.0)

    @classmethod
    def fit_scores(cls, scores: Vector, threshold: float) -> Self:
        """Returns a scale on which the threshold stays visible, however high the spikes are."""
        scale, finite = cls.fit_linear(np.r_[scores, threshold]), scores[np.isfinite(scores)]
        if not len(finite):
            return scale
        centre = float(np.quantile(finite, 0.25))
        width = abs((threshold if np.isfinite(threshold) else np.median(finite)) - centre)
        return scale._replace(centre=centre, linear_width=float(width) or scale.linear_width)

    def to_y(self, values: Vector) -> Vector:
        """Converts values to y coordinates, which grow downwards."""
        parts = (self.low, self.high, values)
        low, high, z = (np.arcsinh((part - self.centre) / self.linear_width) for part in parts)
        shares = np.clip((z - low) / (high - low), 0, 1) if high > low else np.sign(z) / 2 + 0.5
        return HEIGHT * (0.96 - 0.92 * shares)

    def draw_level(self, value: float) -> str:
        """Returns a horizontal line at `value`, or "" if that is not finite."""
        return f"M0 {self.to_y(np.array(value)):.1f}H{WIDTH}" if np.isfinite(value) else ""


def draw_line(x: Vector, y: Vector, buckets: int) -> str:
    """Returns a line through the lowest and the highest point of each of at most `buckets`.

    The line breaks at a bucket that has only NaN. `buckets` must be even.
    """
    downsampler = MinMaxDownsampler((), buckets)
    downsampler.add(y, np.arange(len(y), dtype=float))
    (lows, _), indices = downsampler.get_extremes()
    commands = []
    for start, stop in find_runs(np.isfinite(lows)):
        points = np.unique(indices[:, start:stop]).astype(int)
        first, *others = (f"{x[i]:.0f} {y[i]:.0f}" for i in points)
        commands.append("L".join([f"M{first}h0", *others]))  # `h0` makes a lone point visible.
    return "".join(commands)


def draw_area(x: Vector, bottom: Vector, top: Vector, buckets: int) -> str:
    """Returns the area between two lines, at its widest within each of about `buckets` buckets."""
    paths, size = [], -(-len(x) // buckets)
    for start, stop in find_runs(~np.isnan(bottom + top))[:buckets]:
        at = np.unique(np.r_[start:stop:size, stop - 1])
        lower, upper = np.maximum.reduceat(bottom[:stop], at), np.minimum.reduceat(top[:stop], at)
        corners = zip(np.r_[x[at], x[at][::-1]], np.r_[lower, upper[::-1]], strict=True)
        paths.append("M" + "L".join(f"{a:.0f} {b:.0f}" for a, b in corners) + "z")
    return "".join(paths)


def draw_bands(x: Vector, mask: Mask) -> str:
    """Returns a full-height rectangle over each run of `mask`, visible even for a single point."""
    covered = np.zeros(WIDTH + 1, bool)
    for start, stop in find_runs(mask):
        covered[max(round(x[start]) - 2, 0) : round(x[stop - 1]) + 3] = True
    return "".join(f"M{a} 0H{b}V{HEIGHT}H{a}z" for a, b in find_runs(covered))


def draw_outline(mask: Bool[np.ndarray, "rows columns"]) -> str:
    """Returns the border of the True cells, for a view box of one unit per cell."""
    step = -(-max(mask.shape) // _MAX_OUTLINE_CELLS)
    ys, xs = (np.r_[np.arange(0, size, step), size] for size in mask.shape)
    mask = np.logical_or.reduceat(np.logical_or.reduceat(mask, ys[:-1], 0), xs[:-1], 1)
    rows = zip(ys, np.diff(mask, axis=0, prepend=False, append=False), strict=True)
    columns = zip(xs, np.diff(mask.T, axis=0, prepend=False, append=False), strict=True)
    horizontal = [f"M{xs[a]} {y}H{xs[b]}" for y, edges in rows for a, b in find_runs(edges)]
    vertical = [f"M{x} {ys[a]}V{ys[b]}" for x, edges in columns for a, b in find_runs(edges)]
    return "".join(horizontal + vertical)


def find_runs(mask: Mask) -> Int[np.ndarray, "runs 2"]:
    """Returns the start of each run of True, and the index one past its end."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)
