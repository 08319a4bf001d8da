"""The two charts of a finding: actual against expected, and a scatter against another signal."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float64

from zoo.detector import Decision
from zoo.findings import Findings
from zoo.findings.collector import CONTEXT_ROWS
from zoo.findings.rows import Rows
from zoo.report import formats, svg
from zoo.report.svg import WIDTH, Vector

HEIGHT = 400  # of the view box: finer than a sketch's, since these charts are tall
_LINE_BUCKETS = 400
_MOST_DOTS = 2500
_FEWEST_DOTS = 30
_FEWEST_OWN_DOTS = 1000
_BINS = 20
_LEAST_EXPLAINED = 0.2


class _Range(NamedTuple):
    """The values at the two ends of an axis."""

    low: float
    high: float

    @classmethod
    def around(cls, *parts: Vector) -> Self:
        """Returns a range that holds the bulk of each part, and the rest unless it is wild."""
        finite = [part[np.isfinite(part)] for part in parts]
        bulk = [np.quantile(part, [0.02, 0.98], method="nearest") for part in finite if len(part)]
        if not bulk:
            return cls(0, 1)
        low, high = np.min(bulk), np.max(bulk)
        values = np.concatenate(finite)
        near = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
        low, high = float(near.min()), float(near.max())
        pad = 0 if high > low else abs(high) * 0.01 or 1.0
        return cls(low - pad, high + pad)

    def share(self, values: Vector) -> Vector:
        return np.clip(0.03 + 0.94 * (values - self.low) / (self.high - self.low), 0, 1)

    def y(self, values: Vector) -> Vector:
        return HEIGHT * (1 - self.share(values))

    def labels(self) -> list[str]:
        unit = 10 ** np.floor(np.log10((self.high - self.low) / 25))
        ticks = np.round(np.linspace(self.low, self.high, 3) / unit) * unit + 0.0
        return [formats.number(float(tick), self.high - self.low) for tick in ticks]


@np.errstate(all="ignore")  # A wild value may overflow, and is then drawn at the edge.
def draw_charts(findings: Findings, stretch: np.void) -> dict[str, Any] | None:
    """Returns the paths and labels of a stretch's charts. None if none of its rows was kept."""
    if (rows := findings.notable) is None:
        return None
    first, last, signal = (int(stretch[name]) for name in ("first_row", "last_row", "signal"))
    margin = max(CONTEXT_ROWS, (last - first) // 2)
    is_near = (rows.number >= first - margin) & (rows.number <= last + margin)
    if findings.subject.timed:  # Beyond a long gap in the data, rows are no context.
        reach = 2 * margin * findings.profile.step
        is_near &= (rows.ticks >= stretch["start"] - reach) & (rows.ticks <= stretch["end"] + reach)
    rows = findings.profile.to_rates(rows.take(is_near & (rows.asset == stretch["asset"])))
    inside = (rows.number >= first) & (rows.number <= last)
    if not inside.any():
        return None
    marked = inside & (rows.decision != Decision.NORMAL)
    return {
        "label": _label(findings, signal),
        "series": _draw_series(findings, rows, signal, inside),
        "scatter": _draw_scatter(findings, rows.take(marked if marked.any() else inside), stretch),
    }


def _label(findings: Findings, signal: int) -> str:
    name, unit = findings.subject.label(signal)
    name = f"Rise of {name} in a row" if findings.profile.is_counter[signal] else name
    return f"{name} ({unit})" if unit else name


def _draw_series(
    findings: Findings, rows: Rows, signal: int, inside: Bool[np.ndarray, " rows"]
) -> dict[str, Any]:
    subject = findings.subject
    along = (rows.ticks - rows.ticks[0] if subject.timed else rows.number - rows.number[0]) * 1.0
    x = WIDTH * along / (along[-1] or 1)
    values, expected = rows.values[:, signal], rows.expected[:, signal]
    view = _Range.around(values, values[inside], expected)
    # No line is drawn across a gap in the data.
    step = max(findings.profile.step, along[-1] / 100)
    gaps = np.flatnonzero(rows.wait[1:] > 5 * step) + 1

    def broken(y: Vector) -> tuple[Vector, Vector]:
        return np.insert(x, gaps, x[gaps]), np.insert(view.y(y), gaps, np.nan)

    return {
        "actual": svg.line(*broken(values), _LINE_BUCKETS),
        "expected": svg.line(*broken(expected), _LINE_BUCKETS),
        "limits": _outline(*broken(rows.low[:, signal]), broken(rows.high[:, signal])[1]),
        "from": max(round(x[inside][0]) - 2, 0),
        "to": min(round(x[inside][-1]) + 2, WIDTH),
        "y": view.labels()[::-1],
        "x": [subject.place(rows.number[i], rows.ticks[i], findings.profile.step) for i in (0, -1)],
    }


def _outline(x: Vector, low: Vector, high: Vector) -> str:
    """Returns the area between the limits, at its widest where points are thinned."""
    paths = []
    size = -(-len(x) // _LINE_BUCKETS)
    for start, stop in svg.runs(~np.isnan(low + high)):
        at = np.unique(np.r_[start:stop:size, stop - 1])
        bottom, top = np.maximum.reduceat(low[:stop], at), np.minimum.reduceat(high[:stop], at)
        corners = zip(np.r_[x[at], x[at][::-1]], np.r_[bottom, top[::-1]], strict=True)
        paths.append("M" + "L".join(f"{a:.0f} {b:.0f}" for a, b in corners) + "z")
    return "".join(paths[:_LINE_BUCKETS])


def _draw_scatter(findings: Findings, marked: Rows, stretch: np.void) -> dict[str, Any] | None:
    usual, signal = findings.usual, int(stretch["signal"])
    usual = findings.profile.to_rates(usual.take(usual.decision != Decision.ANOMALOUS))
    if (own := usual.asset == stretch["asset"]).sum() >= _FEWEST_OWN_DOTS:
        usual = usual.take(own)
    values = np.where(findings.profile.is_counter & (usual.values < 0), np.nan, usual.values)
    # What was expected stands as one more signal, for when all that explain this one failed too.
    usual_points = np.c_[values, usual.expected[:, signal]]
    marked_points = np.c_[marked.values, marked.expected[:, signal]]
    other = find_explaining_signal(values, marked.values, signal, abs(stretch["deviation"]) / 4)
    if other is None:
        other = find_explaining_signal(
            usual_points[:, [signal, -1]], marked_points[:, [signal, -1]], 0
        )
        if other is None:
            return None
        other, label = -1, "what was expected"
    else:
        label = _label(findings, other)
    across, up = (_Range.around(usual_points[:, j], marked_points[:, j]) for j in (other, signal))

    def dots(points: Float64[np.ndarray, "rows signals"]) -> str:
        points = points[:: -(-len(points) // _MOST_DOTS)]
        places = np.c_[WIDTH * across.share(points[:, other]), up.y(points[:, signal])]
        places = np.unique(places[np.isfinite(places).all(axis=1)].round().astype(int), axis=0)
        return "".join(f"M{x} {y}h0" for x, y in places.tolist())

    return {
        "label": label,
        "usual": dots(usual_points),
        "marked": dots(marked_points),
        "x": across.labels(),
        "y": up.labels()[::-1],
    }


def find_explaining_signal(
    usual: Float64[np.ndarray, "rows signals"],
    marked: Float64[np.ndarray, "marked signals"],
    signal: int,
    least_shown: float = 0.0,
) -> int | None:
    """Returns the signal that explains `signal` best, or None if none explains much of it.

    Each candidate predicts `signal` by its mean in each of the candidate's quantiles, so a curve
    counts as much as a line. Of those that explain nearly as much as the best, the one that
    shows the `marked` rows furthest off is chosen: a twin that failed too would hide the fault.
    If it shows them less than `least_shown` off, there is none.
    """
    explained, shown = np.zeros((2, usual.shape[1]))
    for other in range(usual.shape[1]):
        x, y = usual[np.isfinite(usual[:, [other, signal]]).all(axis=1)][:, [other, signal]].T
        present = np.isfinite(marked[:, [other, signal]]).all(axis=1)
        if other == signal or len(x) < _FEWEST_DOTS or not present.any():
            continue
        y = y.clip(*np.quantile(y, [0.01, 0.99]))
        edges = np.quantile(x, np.linspace(0, 1, min(_BINS, len(x) // 10) + 1)[1:-1])
        bins = np.searchsorted(edges, x)
        counts = np.bincount(bins, minlength=len(edges) + 1)
        means = np.bincount(bins, y, len(counts)) / np.where(counts, counts, np.nan)
        explained[other] = 1 - np.var(y - means[bins]) / np.var(y) if np.ptp(y) else 0
        off = marked[present, signal] - means[np.searchsorted(edges, marked[present, other])]
        shown[other] = np.median(np.abs(np.nan_to_num(off)))
    explained = np.nan_to_num(explained)
    if explained.max() < _LEAST_EXPLAINED:
        return None
    rivals = explained >= 0.9 * explained.max()
    if shown[rivals].max() < least_shown:
        return None
    rivals &= shown >= 0.5 * shown[rivals].max()
    return int(np.argmax(explained * rivals))
