"""Small sections and checks that several kinds of report share."""

from collections.abc import Sized

import pandas as pd

from zoo.report.page import Section, render_section
from zoo.utils.files import JsonDict

MAX_LISTED = 50
"""The tables of classes and of unreadable images stop at this many rows."""


def render_no_rows() -> Section:
    """Renders the verdict for data without a single sample."""
    return render_section("Verdict", "no_rows.html")


def render_metrics(metrics: JsonDict | None) -> list[Section]:
    """Renders the result of `LabelMetrics` as one section, or as none if there were no labels."""
    if metrics is None:
        return []
    return [render_section("Against the labels", "metrics.html", metrics=metrics, limit=MAX_LISTED)]


def render_unreadable(images: pd.DataFrame) -> list[Section]:
    """Renders one section on the images that could not be read, or none if all could.

    Args:
      images: One row per image, with its `path` and its `problem`, which is "" if it was read.
    """
    failed = images.loc[images["problem"] != "", ["path", "problem"]].to_numpy()
    if not len(failed):
        return []
    return [render_section("Unreadable images", "unreadable.html", images=failed, limit=MAX_LISTED)]


def check_lengths(data: Sized, table: pd.DataFrame, noun: str) -> None:
    """Raises ValueError unless each sample has one row of scores. `noun` names the samples."""
    if len(data) != len(table):
        raise ValueError(f"Got {len(data)} {noun} but {len(table)} rows of scores.")
