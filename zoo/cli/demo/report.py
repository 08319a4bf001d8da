"""The one page on the whole plant: a verdict, then each asset's alarms and how sure they are."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zoo.cli.demo import cards, evaluation
from zoo.cli.demo.cards import Card
from zoo.cli.demo.runs import Run
from zoo.report import svg
from zoo.report.page import render_page, render_section


class _Part(NamedTuple):
    kind: str  # names the macros of demo_cards.html
    cards: Callable[[Sequence[Run]], list[Card]]
    method: str


_PARTS = {
    "pump": _Part(
        "signal",
        cards.signal_cards,
        "Seven signals, read every minute. Each is held against limits that follow from the other "
        "six, so a value can be wrong although it is within its usual range.",
    ),
    "modules": _Part(
        "module",
        cards.module_cards,
        "A drone's infrared views of each module are compared with those of labelled modules. Most "
        "of its views must agree, which rules out a glint of the sun.",
    ),
    "receiver": _Part(
        "frame",
        cards.frame_cards,
        "A thermal camera on the tower. Two detectors, trained on normal days alone, each hold a "
        "frame against what the time of day and the frames before it lead them to expect.",
    ),
    "joint": _Part(
        "frame",
        cards.frame_cards,
        "A fixed camera on the joint of a shaft, where oil would show. The detector marks the "
        "blocks of the picture that have changed; it cannot tell oil from any other change.",
    ),
}


def render(runs: Sequence[Run], seed: int) -> str:
    assets = [_asset([run for run in runs if run.asset.name == name]) for name in _PARTS]
    sections = [
        render_section("Verdict", "demo_verdict.html", assets=assets),
        *(render_section(asset["title"], "demo_asset.html", asset=asset) for asset in assets),
        render_section("How this was made", "demo_method.html", assets=assets, seed=seed),
    ]
    subtitle = "Everything here is simulated: the plant, its readings, its pictures and its faults."
    return render_page("Condition report on a simulated solar plant", sections, subtitle)


def _asset(runs: Sequence[Run]) -> dict[str, Any]:
    asset, table = runs[0].asset, runs[0].samples
    part = _PARTS[asset.name]
    alarm_cards = part.cards(runs)
    timed = asset.planted is not None
    return {
        **asset._asdict(),
        **part._asdict(),
        "cards": alarm_cards,
        "alarms": [card for card in alarm_cards if card["decision"] == "anomalous"],
        "count": len(table),
        "period": [evaluation.when(time) for time in table["time"].iloc[[0, -1]]]
        if timed
        else None,
        "detectors": [_detector(run) for run in runs],
    }


def _detector(run: Run) -> dict[str, Any]:
    cut = run.thresholds
    assert cut.reference is not None
    return {
        "name": run.name,
        "cut": cut,
        "has_band": cut.high > math.nextafter(cut.low, math.inf),
        "calibrated_on": (cut.reference.normal[-1], cut.reference.anomalous[-1]),
        "tally": evaluation.tally(run),
        "timeline": None if run.asset.planted is None else _timeline(run),
    }


def _timeline(run: Run) -> dict[str, Any]:
    """Samples lie evenly along it, which leaves the nights out."""
    table, high = run.table, run.thresholds.high
    x, scores = np.linspace(0, svg.WIDTH, len(table)), table["score"].to_numpy()
    scale = svg.Scale.around(scores, high)
    marked = {name: table["decision"] == name for name in ("anomalous", "review")}
    marked["labelled"] = table["label"] == 1
    return {
        "scale": scale,
        "score": svg.line(x, scale.y(scores), svg.WIDTH // 2),
        "threshold": float(scale.y(np.array(high))) if math.isfinite(high) else None,
        "bands": {name: svg.bands(x, rows.to_numpy()) for name, rows in marked.items()},
        "ticks": [evaluation.when(time) for time in table["time"].iloc[[0, len(table) // 2, -1]]],
    }
