"""The report's sections on findings: a list of them, and charts of the worst."""

import numpy as np

from zoo.findings import Findings
from zoo.findings.classification import SENSOR_FAULTS, Kind
from zoo.findings.rows import NO_SIGNAL
from zoo.report.finding_charts import draw_charts
from zoo.report.page import Context, Section, render_section

_MAX_LISTED = 100
_MAX_PLANT_CHARTS, _MAX_SENSOR_CHARTS = 6, 3


def render_findings(findings: Findings, can_zoom: bool) -> list[Section]:
    """Renders a section on the plant's faults and one on its sensors', where there are any.

    Args:
      findings: The findings. They get charts only if they were collected with `plots`.
      can_zoom: Whether plots of the same rows follow on the page, so that selecting a finding can
        zoom them.
    """
    is_sensor_fault = np.isin(findings.intervals["kind"], SENSOR_FAULTS)
    return [
        _render_list(findings, indices.tolist(), about_sensors, can_zoom)
        for about_sensors in (False, True)
        if len(indices := np.flatnonzero(is_sensor_fault == about_sensors))
    ]


def _render_list(
    findings: Findings, indices: list[int], about_sensors: bool, can_zoom: bool
) -> Section:
    listed: list[Context] = []
    charts_left = _MAX_SENSOR_CHARTS if about_sensors else _MAX_PLANT_CHARTS
    for index in indices[:_MAX_LISTED]:
        interval, charts = findings.intervals[index], None
        if charts_left and interval["signal"] != NO_SIGNAL and interval["kind"] != Kind.REVIEW:
            charts = draw_charts(findings, interval)
            charts_left -= charts is not None
        first_row, start = interval["group_first_row"], interval["group_start"]
        when = findings.schema.format_position(first_row, start, findings.profile.time_step)
        entry = {"rank": index + 1, "when": when, "interval": interval, "charts": charts}
        listed.append(findings.table.iloc[index].to_dict() | entry)
    return render_section(
        "Sensor faults" if about_sensors else "Findings",
        "findings.html",
        listed=listed,
        count=len(indices),
        schema=findings.schema,
        about_sensors=about_sensors,
        can_zoom=can_zoom,
    )
