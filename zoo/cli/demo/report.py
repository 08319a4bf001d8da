"""The demo's page on the whole plant: a verdict, then each asset's alarms and their reliability."""

import itertools
from collections.abc import Sequence

import numpy as np

from zoo.cli.demo.cards import make_cards
from zoo.cli.demo.evaluation import evaluate, format_time
from zoo.cli.demo.runs import Run
from zoo.report import svg
from zoo.report.page import Context, render_page, render_section


def render(runs: Sequence[Run], seed: int) -> str:
    """Renders report.html.

    Args:
      runs: The finished runs in the page's order, with those of one asset next to each other.
      seed: The seed of the simulation, which the page states.
    """
    groups = itertools.groupby(runs, lambda run: run.asset.name)
    assets = [_describe_asset(list(asset_runs)) for _, asset_runs in groups]
    sections = [
        render_section("Verdict", "demo_verdict.html", assets=assets),
        *(render_section(str(asset["title"]), "demo_asset.html", asset=asset) for asset in assets),
        render_section("How this was made", "demo_method.html", assets=assets, seed=seed),
    ]
    subtitle = "Everything here is simulated: the plant, its readings, its pictures and its faults."
    return render_page("Condition report on a simulated solar plant", sections, subtitle)


def _describe_asset(runs: Sequence[Run]) -> Context:
    asset, table, cards = runs[0].asset, runs[0].samples, make_cards(runs)
    times = [] if asset.planted is None else table["time"].iloc[[0, -1]]
    return asset._asdict() | {
        "cards": cards,
        "alarms": [card for card in cards if card["decision"] == "anomalous"],
        "count": len(table),
        "period": [format_time(time) for time in times],
        "detectors": [_describe_detector(run) for run in runs],
    }


def _describe_detector(run: Run) -> Context:
    return {
        "name": run.name,
        "thresholds": run.thresholds,
        "has_band": run.thresholds.has_review_band,
        "evaluation": evaluate(run),
        "timeline": None if run.asset.planted is None else _draw_timeline(run),
    }


def _draw_timeline(run: Run) -> Context:
    """Charts the score with the samples evenly spaced, which leaves the nights out."""
    table = run.table
    x, scores = np.linspace(0, svg.WIDTH, len(table)), table["score"].to_numpy()
    scale = svg.Scale.fit_scores(scores, run.thresholds.high)
    masks = {name: table["decision"] == name for name in ("anomalous", "review")}
    masks["labelled"] = table["label"] == 1
    return {
        "scale": scale,
        "score": svg.draw_line(x, scale.to_y(scores), svg.WIDTH // 2),
        "bands": {name: svg.draw_bands(x, mask.to_numpy()) for name, mask in masks.items()},
        "ticks": [format_time(time) for time in table["time"].iloc[[0, len(table) // 2, -1]]],
    }
