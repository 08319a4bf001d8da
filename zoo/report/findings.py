"""The top of the report: the list of findings, and charts of the leading ones."""

from typing import Any

import numpy as np
import pandas as pd

from zoo.findings import Findings
from zoo.findings.classification import SENSOR_FAULTS, Kind
from zoo.findings.rows import NO_SIGNAL
from zoo.report.finding_charts import draw_charts
from zoo.report.page import Section, render_section

MAX_LISTED = 100
MAX_CHARTED = {"plant": 6, "sensors": 3}


def finding_sections(findings: Findings, can_zoom: bool) -> list[Section]:
    """Returns a section on the plant's findings and one on its sensors', where they have any.

    Args:
      findings: What to show.
      can_zoom: Plots of these rows follow on the page, which a finding can be shown in.
    """
    of_sensors = np.isin(findings.stretches["kind"], SENSOR_FAULTS)
    parts = ("Findings", "plant", ~of_sensors), ("Sensor faults", "sensors", of_sensors)
    return [
        _section(findings, title, part, np.flatnonzero(chosen), can_zoom)
        for title, part, chosen in parts
        if chosen.any()
    ]


def _section(
    findings: Findings, title: str, part: str, places: np.ndarray, can_zoom: bool
) -> Section:
    listed = [_list_entry(findings, place) for place in places[:MAX_LISTED].tolist()]
    charted: list[dict[str, Any]] = []
    for entry in listed:
        stretch = findings.stretches[entry["rank"] - 1]
        has_chart = stretch["signal"] != NO_SIGNAL and stretch["kind"] != Kind.REVIEW
        if has_chart and len(charted) < MAX_CHARTED[part]:
            entry["charts"] = draw_charts(findings, stretch)
            charted += [entry] if entry["charts"] else []
    return render_section(
        title,
        "findings.html",
        part=part,
        listed=listed,
        charted=charted,
        count=len(places),
        subject=findings.subject,
        can_zoom=can_zoom,
    )


def _list_entry(findings: Findings, place: int) -> dict[str, Any]:
    stretch, subject = findings.stretches[place], findings.subject
    row: pd.Series = findings.table.iloc[place]
    start, end = stretch[["start", "end"]].item()
    return {
        "rank": place + 1,
        "summary": row["summary"],
        "asset": row["asset"],
        "kind": row["kind"],
        "severity": row["severity"],
        "signal": int(stretch["signal"]),
        "count": int(stretch["count"]),
        "place": subject.place(
            stretch["group_first_row"], stretch["group_start"], findings.profile.step
        ),
        # As `formats.Axis` places them. A group is shown by its worst stretch.
        "start": start / 1e6 if subject.timed else int(stretch["first_row"]),
        "end": end / 1e6 if subject.timed else int(stretch["last_row"]),
        "charts": None,
    }
