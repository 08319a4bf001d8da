"""A small chart for each day of a fixed camera: mean value, score and events."""

from typing import Any

import numpy as np
import pandas as pd

from zoo.report import svg
from zoo.report.page import Section, render_section
from zoo.report.svg import Scale

MAX_DAYS = 120
_BUCKETS = 12_000  # on the whole page
_FEW_DAYS = 2  # so many get the page's whole width
_STRIPS = {
    "review": "For review",
    "learning": "Learning",
    "black": "Camera black",
    "frozen": "Camera frozen",
    "unreadable": "Unreadable",
    "logged": "Logged event",
}


def daily_section(frames: pd.DataFrame, threshold: float, unit: str) -> Section:
    """`frames` has the columns of scores.csv, and `mean`, `day`, `site` and `problem`."""
    events = _events(frames)
    unjudged = events[["learning", "black", "frozen"]].any(axis=1) & ~events["anomalous"]
    frames = frames.assign(score=frames["score"].mask(unjudged))
    means = Scale.linear(frames["mean"].to_numpy())
    scores = Scale.around(frames["score"].to_numpy(), threshold)
    by_day = frames.assign(alarm=events["anomalous"], trouble=events[list(_STRIPS)].any(axis=1))
    days = by_day.groupby("day")[["alarm", "trouble", "score"]].max()
    shown = sorted(days.sort_values(list(days), ascending=False).index[:MAX_DAYS])
    buckets = 2 * min(_BUCKETS // len(shown) // 2, svg.WIDTH // 2)
    places = frames.groupby("day").indices
    return render_section(
        "Day by day" if "time" in frames else "Frame by frame",
        "camera_days.html",
        days=[
            _chart(frames.iloc[places[day]], events.iloc[places[day]], means, scores, buckets)
            for day in shown
        ],
        count=len(days),
        wide=len(days) <= _FEW_DAYS,
        means=means,
        scores=scores,
        threshold=threshold,
        threshold_y=float(scores.y(np.array(threshold))) if np.isfinite(threshold) else None,
        strips={name: words for name, words in _STRIPS.items() if events[name].any()},
        labelled=events["labelled"].any(),
        unit=unit,
    )


def _events(frames: pd.DataFrame) -> pd.DataFrame:
    decision, camera = frames["decision"], frames["camera"]
    unreadable = frames["problem"] != ""
    return pd.DataFrame(
        {
            "anomalous": decision == "anomalous",
            "review": (decision == "review") & ~unreadable & ~camera.isin(["black", "frozen"]),
            "learning": decision == "learning",
            "black": camera == "black",
            "frozen": camera == "frozen",
            "unreadable": unreadable,
            "logged": frames["logged"],
            "labelled": frames["label"] == 1,
        }
    )


def _chart(
    day: pd.DataFrame, events: pd.DataFrame, means: Scale, scores: Scale, buckets: int
) -> dict[str, Any]:
    if "time" in day:
        first, last = day["time"].iloc[[0, -1]]
        along = (day["time"] - first).dt.total_seconds().to_numpy()
        clock = "%H:%M" if along[-1] >= 600 else "%H:%M:%S"
        name = f"{first:%Y-%m-%d}"
        ticks = [(first + (last - first) * share).strftime(clock) for share in np.linspace(0, 1, 5)]
    else:
        along = (day.index - day.index[0]).to_numpy()
        name = "By frame number"
        ticks = [f"{day.index[0] + 1 + along[-1] * share:,.0f}" for share in np.linspace(0, 1, 5)]
    x = svg.WIDTH * along / (along[-1] or 1)
    return {
        "name": name,
        "site": day["site"].iloc[0],
        "ticks": ticks if len(set(ticks)) == len(ticks) else [ticks[0], ticks[-1]],
        "alarms": int(events["anomalous"].sum()),
        "mean": svg.line(x, means.y(day["mean"].to_numpy()), buckets),
        "score": svg.line(x, scores.y(day["score"].to_numpy()), buckets),
        "bands": {name: svg.bands(x, events[name].to_numpy()) for name in events},
    }
