"""The cards of the demo's report: for each alarm, a description and a picture."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import ndimage

from zoo.cli.demo.evaluation import find_episode_rows, format_time, is_alarm, list_planted_faults
from zoo.cli.demo.runs import Run
from zoo.data.image_set import ImageSet
from zoo.data.table import SignalTable
from zoo.report import camera, formats, pictures, svg
from zoo.report.page import Context

_MODULE_FAULTS = {
    "Mh": "open module",
    "Mp": "shorted module",
    "Sh": "open substring",
    "Sp": "shorted substring",
    "Pid": "PID",
    "Cm+": "hot cells",
    "Cs+": "hot cell",
    "C": "warm cells",
    "D": "hot diode",
    "Chs": "hot spots",
}
_MIN_CONTEXT_ROWS = 20
# A region that covers more than this share of a frame's side is said to span it.
_SPANNING_SHARE = 0.6


def make_cards(runs: Sequence[Run]) -> list[Context]:
    """Makes the cards of one asset, from the runs of all its detectors.

    Returns:
      The values for the macros of demo_cards.html. An asset that is watched over time has a card
      per episode. A PV field has one per module that was flagged or missed, the worst first.
    """
    if runs[0].asset.planted is None:
        modules = runs[0].samples.query("decision != 'normal' or label == 1")
        return [_describe_module(runs[0], module) for _, module in modules.iterrows()]
    describe = _describe_signal if isinstance(runs[0].data, SignalTable) else _describe_frame
    return [
        _describe_episode(runs, rows) | describe(runs, rows) for rows in find_episode_rows(runs)
    ]


def _describe_module(run: Run, module: pd.Series) -> Context:
    image = _load_image(run, module["position"])
    return {
        "module": module["group"],
        "decision": module["decision"],
        "likely": _MODULE_FAULTS.get(module["likely_class"], ""),
        "planted": [_MODULE_FAULTS[module["class"]]] if module["label"] else [],
        "hottest": float(image.max()),
        "picture": pictures.picture(image),
        "aspect": image.shape[1] / image.shape[0],
    }


def _describe_episode(runs: Sequence[Run], rows: slice) -> Context:
    times = runs[0].table["time"][rows]
    minutes = round((times.iloc[-1] - times.iloc[0]).total_seconds() / 60)
    return {
        "decision": "anomalous",
        "start": format_time(times.iloc[0]),
        "length": formats.format_minutes(minutes) if minutes else f"one {runs[0].asset.sample}",
        "samples": len(times),
        "is_ongoing": rows.stop == len(runs[0].table),
        "detectors": [run.name for run in runs if is_alarm(run.table[rows]).any()],
        "planted": list_planted_faults(runs[0], rows),
    }


def _describe_signal(runs: Sequence[Run], rows: slice) -> Context:
    """Charts the commonest root cause, or else the signal furthest from its limits' middle."""
    table, data = runs[0].table, runs[0].data
    assert isinstance(data, SignalTable)
    lows, highs = (
        table[[f"{n}.{side}" for n in data.names]].to_numpy() for side in ("low", "high")
    )
    offsets = pd.DataFrame((2 * data.values - lows - highs) / (highs - lows), columns=data.names)
    causes = table["root_cause"][rows].dropna()
    name = causes.mode()[0] if len(causes) else offsets[rows].abs().max().idxmax()
    worst = int(offsets[name][rows].abs().idxmax())
    series = np.stack([part[:, data.names.index(name)] for part in (data.values, lows, highs)])
    margin = max(_MIN_CONTEXT_ROWS, (rows.stop - rows.start) // 2)
    shown = slice(max(rows.start - margin, 0), rows.stop + margin)
    value, low, high = svg.Scale.fit_linear(series[:, shown]).to_y(series[:, shown])
    x, times = np.linspace(0, svg.WIDTH, len(value)), table["time"][shown]
    return {
        "what": f"{name} too {'high' if offsets[name][worst] > 0 else 'low'}",
        "worst": series[:, worst],
        "line": svg.draw_line(x, value, svg.WIDTH),
        "limits": svg.draw_area(x, low, high, svg.WIDTH),
        "alarms": svg.draw_bands(x, is_alarm(table[shown])),
        "ticks": [f"{time:%H:%M}" for time in times.iloc[[0, len(times) // 2, -1]]],
    }


def _describe_frame(runs: Sequence[Run], rows: slice) -> Context:
    """Shows the episode's worst frame, according to the first detector that kept one."""
    for run in runs:
        if kept := [
            frame for frame in run.alarm_frames if rows.start <= frame.position < rows.stop
        ]:
            break
    else:
        return {"what": "a change", "views": None}
    frame = max(kept, key=lambda frame: frame.score)
    image, what = _load_image(run, frame.position), "a change"
    if frame.expected is not None:
        frame = frame._replace(expected=run.asset.to_celsius(frame.expected))
    peak = format_time(run.table["time"][frame.position])
    views = camera.draw_views(frame, image, image.shape) | {"peak": peak, "detector": run.name}
    assert frame.heat is not None  # All of the demo's camera detectors give a heat map.
    if not (mask := camera.threshold_heat(frame.heat, image.shape)).any():
        return {"what": "a change with no clear place", "views": views}
    if run.asset.counts_per_kelvin:
        # Only the connected region with the largest squared error is described.
        error, regions = image - frame.expected, ndimage.label(mask)[0]
        mask = regions == 1 + np.bincount(regions[mask] - 1, error[mask] ** 2).argmax()
        kelvin = float(error[mask].mean())
        what = f"{abs(kelvin):.0f} K too {'hot' if kelvin > 0 else 'cold'}"
    return {"what": f"{what} {_describe_location(mask)}", "views": views}


def _describe_location(mask: Bool[np.ndarray, "rows columns"]) -> str:
    down, across = (3 * (np.mean(np.nonzero(mask), axis=1) + 0.5) / mask.shape).astype(int)
    row, column = ("top", "middle", "bottom")[down], ("left", "centre", "right")[across]
    is_wide, is_tall = (mask.any(axis).mean() > _SPANNING_SHARE for axis in (0, 1))
    if is_wide:
        return "over much of the frame" if is_tall else f"across the {row} of the frame"
    return f"at the {row} {column} of the frame".replace("middle centre", "centre")


def _load_image(run: Run, position: int) -> np.ndarray:
    assert isinstance(run.data, ImageSet)
    return run.asset.to_celsius(run.data.pixels.image(int(run.data.indices[position])))
