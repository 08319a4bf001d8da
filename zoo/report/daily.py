"""A small chart for each day of a fixed camera: the frames' mean value, score and events."""

import numpy as np
import pandas as pd

from zoo.report import svg
from zoo.report.page import Context, Section, render_section
from zoo.report.svg import Scale

_MAX_DAYS = 120
_TOTAL_BUCKETS = 12_000  # The days share these, which bounds the size of the page.
# The events in which a frame was not scored as usual, and that make a day worth showing.
_IRREGULAR = ["review", "learning", "black", "frozen", "unreadable", "logged"]


def render_days(frames: pd.DataFrame, threshold: float, unit: str) -> Section:
    """Renders a chart for each day, or for the days that most need a look if there are many.

    Args:
      frames: One row per frame: the columns of scores.csv, and also `mean`, `day`, `site`,
        `camera`, `label`, `logged` and `problem`.
      threshold: The score from which a frame is anomalous. Infinite if there is none.
      unit: The unit of the pixels. It may be empty.
    """
    events = pd.DataFrame({n: frames["decision"] == n for n in ("anomalous", "review", "learning")})
    events = events.assign(**{name: frames["camera"] == name for name in ("black", "frozen")})
    events["unreadable"], events["labelled"] = frames["problem"] != "", frames["label"] == 1
    events["logged"] = frames["logged"]
    events["review"] &= ~events[["unreadable", "black", "frozen"]].any(axis=1)
    unscored = events[["learning", "black", "frozen"]].any(axis=1) & ~events["anomalous"]
    frames = frames.assign(score=frames["score"].mask(unscored))
    means = Scale.fit_linear(frames["mean"].to_numpy())
    scores = Scale.fit_scores(frames["score"].to_numpy(), threshold)

    by_day = frames.assign(alarm=events["anomalous"], irregular=events[_IRREGULAR].any(axis=1))
    days = by_day.groupby("day")[["alarm", "irregular", "score"]].max()
    shown = sorted(days.sort_values(list(days), ascending=False).index[:_MAX_DAYS])
    buckets = 2 * min(_TOTAL_BUCKETS // len(shown) // 2, svg.WIDTH // 2)
    rows = map(frames.groupby("day").indices.get, shown)
    return render_section(
        "Day by day" if "time" in frames else "Frame by frame",
        "camera_days.html",
        days=[_draw_day(frames.iloc[at], events.iloc[at], means, scores, buckets) for at in rows],
        count=len(days),
        means=means,
        scores=scores,
        threshold=threshold,
        occurred=events.any(),
        unit=unit,
    )


def _draw_day(
    frames: pd.DataFrame, events: pd.DataFrame, means: Scale, scores: Scale, buckets: int
) -> Context:
    shares = np.linspace(0, 1, 5)
    if "time" in frames:
        first, last = frames["time"].iloc[[0, -1]]
        name, elapsed = f"{first:%Y-%m-%d}", (frames["time"] - first).dt.total_seconds().to_numpy()
        clock = "%H:%M" if elapsed[-1] >= 600 else "%H:%M:%S"
        ticks = [(first + (last - first) * share).strftime(clock) for share in shares]
    else:
        name, elapsed = "By frame number", (frames.index - frames.index[0]).to_numpy()
        ticks = [f"{frames.index[0] + 1 + elapsed[-1] * share:,.0f}" for share in shares]
    x = svg.WIDTH * elapsed / (elapsed[-1] or 1)
    return {
        "name": name,
        "site": frames["site"].iloc[0],
        "ticks": ticks if len(set(ticks)) == len(ticks) else [ticks[0], ticks[-1]],
        "alarms": int(events["anomalous"].sum()),
        "mean": svg.draw_line(x, means.to_y(frames["mean"].to_numpy()), buckets),
        "score": svg.draw_line(x, scores.to_y(frames["score"].to_numpy()), buckets),
        "bands": {name: svg.draw_bands(x, events[name].to_numpy()) for name in events},
    }
