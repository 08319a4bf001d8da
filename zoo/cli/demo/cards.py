"""For each alarm, what was seen and where: a card's words and its picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import ndimage

from zoo.cli.demo.evaluation import episodes, in_alarm, planted_in, when
from zoo.cli.demo.runs import Run
from zoo.report import formats, pictures, svg
from zoo.report.camera import views_of

Card = dict[str, Any]

MODULE_FAULTS = {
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
_FEWEST_ROWS_AROUND = 20
_MOST_OF_A_SIDE = 0.6


def signal_cards(runs: Sequence[Run]) -> list[Card]:
    return [_alarm(runs, rows) | _signal(runs[0], rows) for rows in episodes(runs)]


def frame_cards(runs: Sequence[Run]) -> list[Card]:
    return [_alarm(runs, rows) | _frame(runs, rows) for rows in episodes(runs)]


def module_cards(runs: Sequence[Run]) -> list[Card]:
    """The modules to visit or review, worst first, and then those that were missed."""
    (run,), cards = runs, []
    for module in run.samples.query("decision != 'normal' or label == 1").to_dict("records"):
        image = _image(run, module["position"])
        cards.append(
            {
                "module": module["group"],
                "decision": module["decision"],
                "likely": MODULE_FAULTS.get(module["likely_class"], ""),
                "planted": [MODULE_FAULTS[module["class"]]] if module["label"] else [],
                "hottest": float(image.max()),
                "picture": pictures.picture(image),
                "aspect": image.shape[1] / image.shape[0],
            }
        )
    return cards


def place_in_words(marked: Bool[np.ndarray, "rows columns"]) -> str:
    down, across = (
        (places.mean() + 0.5) / side
        for places, side in zip(np.nonzero(marked), marked.shape, strict=True)
    )
    row, column = ("top", "middle", "bottom")[int(3 * down)], int(3 * across)
    wide, tall = (marked.any(axis).mean() > _MOST_OF_A_SIDE for axis in (0, 1))
    if wide:
        return "over much of the frame" if tall else f"across the {row} of the frame"
    place = f"{row} {('left', 'centre', 'right')[column]}".replace("middle centre", "centre")
    return f"at the {place} of the frame"


def _strongest_part(
    marked: Bool[np.ndarray, "rows columns"], error: Float[np.ndarray, "rows columns"]
) -> Bool[np.ndarray, "rows columns"]:
    parts = ndimage.label(marked)[0]
    return parts == 1 + np.bincount(parts[marked] - 1, error[marked] ** 2).argmax()


def _image(run: Run, position: int) -> np.ndarray:
    return run.asset.shown(run.data.pixels.image(int(run.data.indices[position])))


def _alarm(runs: Sequence[Run], rows: slice) -> Card:
    times = runs[0].table["time"][rows]
    minutes = round((times.iloc[-1] - times.iloc[0]).total_seconds() / 60)
    single = f"one {runs[0].asset.sample}"
    return {
        "decision": "anomalous",
        "start": when(times.iloc[0]),
        "length": formats.duration(60_000 * minutes) if minutes else single,
        "samples": len(times),
        "ongoing": rows.stop == len(runs[0].table),
        "by": [run.name for run in runs if in_alarm(run.table[rows]).any()],
        "planted": planted_in(runs[0], rows),
    }


def _signal(run: Run, rows: slice) -> Card:
    """The signal most often blamed, or else the one furthest from the middle of its limits."""
    table, names = run.table, list(run.data.names)
    lows, highs = (table[[f"{n}.{side}" for n in names]].to_numpy() for side in ("low", "high"))
    offsets = pd.DataFrame((2 * run.data.values - lows - highs) / (highs - lows), columns=names)
    blamed = table["root_cause"][rows].dropna()
    name = blamed.mode()[0] if len(blamed) else offsets[rows].abs().max().idxmax()
    worst = int(offsets[name][rows].abs().idxmax())
    value, low, high = (part[:, names.index(name)] for part in (run.data.values, lows, highs))
    margin = max(_FEWEST_ROWS_AROUND, (rows.stop - rows.start) // 2)
    shown = slice(max(rows.start - margin, 0), rows.stop + margin)
    return {
        "what": f"{name} too {'high' if offsets[name][worst] > 0 else 'low'}",
        "peak": when(table["time"][worst]),
        **{"value": value[worst], "low": low[worst], "high": high[worst]},
        "trace": _trace(table[shown], value[shown], low[shown], high[shown]),
    }


def _trace(table: pd.DataFrame, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> Card:
    x, known = np.linspace(0, svg.WIDTH, len(table)), np.isfinite(low + high)
    scale = svg.Scale.linear(np.r_[value, low, high])
    around = np.r_[x[known], x[known][::-1]], scale.y(np.r_[low[known], high[known][::-1]])
    return {
        "line": svg.line(x, scale.y(value), svg.WIDTH),
        "limits": "M" + "L".join(f"{a:.0f} {b:.0f}" for a, b in zip(*around, strict=True)) + "z",
        "alarms": svg.bands(x, in_alarm(table)),
        "ticks": [f"{time:%H:%M}" for time in table["time"].iloc[[0, len(table) // 2, -1]]],
    }


def _frame(runs: Sequence[Run], rows: slice) -> Card:
    """The worst frame, by the first detector that kept one."""
    for run in runs:
        if scenes := [scene for scene in run.scenes if rows.start <= scene.position < rows.stop]:
            break
    else:
        return {"what": "a change", "views": None}
    scene = max(scenes, key=lambda scene: scene.score)
    image = _image(run, scene.position)
    if scene.expected is not None:
        scene = scene._replace(expected=run.asset.shown(scene.expected))
    peak = when(run.table["time"][scene.position])
    views: Card = views_of(scene, image, image.shape) | {"peak": peak, "by": run.name}
    marked, what = views["heat"]["marked"], "a change"
    if not marked.any():
        return {"what": "a change with no clear place", "views": views}
    if run.asset.counts_per_kelvin:
        marked = _strongest_part(marked, np.abs(image - scene.expected))
        kelvin = float((image - scene.expected)[marked].mean())
        what = f"{abs(kelvin):.0f} K too {'hot' if kelvin > 0 else 'cold'}"
    return {"what": f"{what} {place_in_words(marked)}", "views": views}
