"""The two charts of a finding: actual against expected, and a scatter against another signal."""

from typing import NamedTuple, Self

import numpy as np

from zoo.detector import Decision
from zoo.episodes import Mask
from zoo.findings import Findings
from zoo.findings.collector import CONTEXT_ROWS
from zoo.findings.rows import Readings, ScoredRows
from zoo.report import svg
from zoo.report.formats import format_number
from zoo.report.page import Context
from zoo.report.svg import WIDTH, Vector

_HEIGHT = 400  # These charts are tall, so their view box is finer than that of `svg`.
_LINE_BUCKETS = 400
_MAX_DOTS = 2500
_MIN_DOTS = 30
# With this many rows of the finding's own asset, the scatter leaves out the rest of the fleet.
_MIN_ASSET_DOTS = 1000
_BINS = 20
_MIN_EXPLAINED_VARIANCE = 0.2


class _LinearScale(NamedTuple):
    """The values at the two ends of an axis."""

    low: float
    high: float

    @classmethod
    def fit(cls, *parts: Vector) -> Self:
        """Returns a range that holds the bulk of each part, and the rest but for far outliers."""
        finite = [part[np.isfinite(part)] for part in parts]
        bulk = [np.quantile(part, [0.02, 0.98], method="nearest") for part in finite if len(part)]
        if not bulk:
            return cls(0, 1)
        low, high, values = np.min(bulk), np.max(bulk), np.concatenate(finite)
        near = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
        low, high = float(near.min()), float(near.max())
        pad = 0 if high > low else abs(high) * 0.01 or 1.0
        return cls(low - pad, high + pad)

    def normalise(self, values: Vector) -> Vector:
        return np.clip(0.03 + 0.94 * (values - self.low) / (self.high - self.low), 0, 1)

    def to_y(self, values: Vector) -> Vector:
        return _HEIGHT * (1 - self.normalise(values))

    def format_ticks(self) -> list[str]:
        unit = 10 ** np.floor(np.log10((self.high - self.low) / 25))
        ticks = np.round(np.linspace(self.low, self.high, 3) / unit) * unit + 0.0  # Avoids -0.
        return [format_number(float(tick), self.high - self.low) for tick in ticks]


@np.errstate(all="ignore")  # An implausible value may overflow, and is then drawn at the edge.
def draw_charts(findings: Findings, interval: np.void) -> Context | None:
    """Draws the charts of one finding.

    Args:
      findings: All findings, with their samples of rows.
      interval: The finding's record in `findings.intervals`. It must have a signal.

    Returns:
      The paths and labels for findings.html, or None if the sample has none of the finding's rows.
    """
    if (rows := findings.alarm_sample) is None:
        return None
    first, last, signal = (int(interval[name]) for name in ("first_row", "last_row", "signal"))
    margin = max(CONTEXT_ROWS, (last - first) // 2)
    is_near = (rows.row_number >= first - margin) & (rows.row_number <= last + margin)
    if findings.schema.has_times:  # Rows beyond a long gap in the data are no context.
        reach = 2 * margin * findings.profile.time_step
        is_near &= (rows.time >= interval["start"] - reach) & (rows.time <= interval["end"] + reach)
    rows = findings.profile.to_rates(rows.take(is_near & (rows.asset == interval["asset"])))
    inside = (rows.row_number >= first) & (rows.row_number <= last)
    if not inside.any():
        return None
    faulty = inside & (rows.decision != Decision.NORMAL)
    return {
        "label": _format_label(findings, signal),
        "series": _draw_series(findings, rows, signal, inside),
        "scatter": _draw_scatter(findings, rows.take(faulty if faulty.any() else inside), interval),
    }


def _format_label(findings: Findings, signal: int) -> str:
    name, unit = findings.schema.split_unit(signal)
    name = f"Rise of {name} per row" if findings.profile.is_counter[signal] else name
    return f"{name} ({unit})" if unit else name


def _draw_series(findings: Findings, rows: ScoredRows, signal: int, inside: Mask) -> Context:
    schema, step = findings.schema, findings.profile.time_step
    positions = rows.time if schema.has_times else rows.row_number
    elapsed = (positions - positions[0]).astype(float)
    x = WIDTH * elapsed / (elapsed[-1] or 1)
    series = [part[:, signal] for part in (rows.values, rows.expected, rows.low, rows.high)]
    scale = _LinearScale.fit(series[0], series[0][inside], series[1])
    # A NaN is inserted at each gap in the data, so that no line is drawn across it.
    gaps = np.flatnonzero(rows.time_step[1:] > 5 * max(step, elapsed[-1] / 100)) + 1
    actual, expected, low, high = (np.insert(scale.to_y(part), gaps, np.nan) for part in series)
    line_x = np.insert(x, gaps, x[gaps])
    return {
        "actual": svg.draw_line(line_x, actual, _LINE_BUCKETS),
        "expected": svg.draw_line(line_x, expected, _LINE_BUCKETS),
        "limits": svg.draw_area(line_x, low, high, _LINE_BUCKETS),
        "from": max(round(x[inside][0]) - 2, 0),
        "to": min(round(x[inside][-1]) + 2, WIDTH),
        "x": [schema.format_position(rows.row_number[i], rows.time[i], step) for i in (0, -1)],
        "y": scale.format_ticks()[::-1],
    }


def _draw_scatter(findings: Findings, faulty: ScoredRows, interval: np.void) -> Context | None:
    normal, signal = findings.uniform_sample, int(interval["signal"])
    normal = findings.profile.to_rates(normal.take(normal.decision != Decision.ANOMALOUS))
    if (same_asset := normal.asset == interval["asset"]).sum() >= _MIN_ASSET_DOTS:
        normal = normal.take(same_asset)
    values = np.where(findings.profile.is_counter & (normal.values < 0), np.nan, normal.values)
    other = find_explaining_signal(values, faulty.values, signal, abs(interval["deviation"]) / 4)
    # If every signal that explains this one failed too, the expected value is the x axis instead.
    normal_xy, faulty_xy = (
        np.c_[expected[:, signal] if other is None else readings[:, other], readings[:, signal]]
        for readings, expected in ((values, normal.expected), (faulty.values, faulty.expected))
    )
    if other is None and find_explaining_signal(normal_xy, faulty_xy, signal=1) is None:
        return None
    x_scale, y_scale = map(_LinearScale.fit, normal_xy.T, faulty_xy.T)

    def draw_dots(points: np.ndarray) -> str:
        x, y = points[:: -(-len(points) // _MAX_DOTS)].T
        dots = np.c_[WIDTH * x_scale.normalise(x), y_scale.to_y(y)]
        dots = np.unique(dots[np.isfinite(dots).all(axis=1)].round().astype(int), axis=0)
        return "".join(f"M{x} {y}h0" for x, y in dots.tolist())

    return {
        "label": "what was expected" if other is None else _format_label(findings, other),
        "normal": draw_dots(normal_xy),
        "faulty": draw_dots(faulty_xy),
        "x": x_scale.format_ticks(),
        "y": y_scale.format_ticks()[::-1],
    }


def find_explaining_signal(
    normal: Readings, faulty: Readings, signal: int, min_residual: float = 0.0
) -> int | None:
    """Chooses the signal against which a fault in `signal` shows best.

    Each candidate predicts `signal` by its mean within each of the candidate's quantile bins, so
    that a curve counts as much as a line. Of the candidates that explain nearly as much variance
    as the best, one with a large residual on the faulty rows is chosen: a correlated signal that
    failed too would hide the fault.

    Args:
      normal: Readings without an alarm, `[rows, signals]`.
      faulty: The readings during the fault, `[rows, signals]`.
      signal: The index of the faulty signal.
      min_residual: The median residual that the faulty rows must reach, in that signal's unit.

    Returns:
      The index of a signal, or None if none explains enough variance or reaches `min_residual`.
    """
    explained, residual = np.zeros((2, normal.shape[1]))
    for other in range(normal.shape[1]):
        pairs = (rows[:, [other, signal]] for rows in (normal, faulty))
        (x, y), (faulty_x, faulty_y) = (xy[np.isfinite(xy).all(axis=1)].T for xy in pairs)
        if other == signal or len(x) < _MIN_DOTS or not len(faulty_x):
            continue
        y = y.clip(*np.quantile(y, [0.01, 0.99]))
        edges = np.quantile(x, np.linspace(0, 1, min(_BINS, len(x) // 10) + 1)[1:-1])
        bins = np.searchsorted(edges, x)
        counts = np.bincount(bins, minlength=len(edges) + 1)
        means = np.bincount(bins, y, len(counts)) / np.where(counts, counts, np.nan)
        explained[other] = 1 - np.var(y - means[bins]) / np.var(y) if np.ptp(y) else 0
        errors = faulty_y - means[np.searchsorted(edges, faulty_x)]
        residual[other] = np.median(np.abs(np.nan_to_num(errors)))
    explained = np.nan_to_num(explained)
    candidates = explained >= 0.9 * explained.max()
    if explained.max() < _MIN_EXPLAINED_VARIANCE or residual[candidates].max() < min_residual:
        return None
    candidates &= residual >= 0.5 * residual[candidates].max()
    return int(np.argmax(explained * candidates))
