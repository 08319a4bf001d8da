"""The report on a table of signals: verdict, plots, and a row for each signal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.table import SignalTable
from zoo.episodes import DEFAULT_DELAYS, Delays
from zoo.findings import Findings
from zoo.report import formats, geometry
from zoo.report.page import Section, render_section
from zoo.report.rows import NO_CAUSE, to_rows
from zoo.report.summary import MAX_PLOTS, Summary

# Thinning makes a dozen copies of what it is given, so a wide chunk is taken in pieces.
_CELLS_AT_ONCE = 2**18
_DIRECTIONS = {1: "too high", -1: "too low", 0: ""}


class SignalReport:
    """Takes scored rows chunk by chunk, in fixed memory, and renders them as sections.

    Attributes:
      findings: Those that the page lists. The verdict names the worst, and their signals are
        plotted first.
    """

    def __init__(
        self, rows_before: int = 0, score_unit: str = "", delays: Delays = DEFAULT_DELAYS
    ) -> None:
        """`rows_before` were not reported, and count where rows are known by number."""
        self.rows_before, self._score_unit, self._delays = rows_before, score_unit, delays
        self._summary: Summary | None = None
        self.findings: Findings | None = None

    def add(self, data: SignalTable, scores: pd.DataFrame) -> None:
        """Takes the next rows, and their scores with the columns of scores.csv."""
        if len(data) != len(scores):
            raise ValueError(f"Got {len(data)} rows of data but {len(scores)} rows of scores.")
        if not len(data):
            return
        if self._summary is None:
            self._summary = Summary(data, self._delays)
        if data.names != self._summary.names:
            raise ValueError(f"The signals changed from {self._summary.names} to {data.names}.")
        step = max(1, _CELLS_AT_ONCE // len(data.names))
        for start in range(0, len(data), step):
            piece = slice(start, start + step)
            rows = to_rows(data[piece], scores.iloc[piece], self._summary.rows)
            if data.times is None:
                rows = rows._replace(position=rows.position + self.rows_before)
            self._summary.add(rows)

    def sections(self, metrics: Mapping[str, Any] | None = None) -> list[Section]:
        """Renders the rows so far; more may be added later. `metrics` is as metrics.json."""
        summary = self._summary
        if summary is None:
            return [render_section("Verdict", "no_rows.html")]
        listed = [] if self.findings is None else self.findings.table["summary"].tolist()
        featured = [] if self.findings is None else self.findings.stretches["signal"].tolist()
        sections = [_verdict(summary, self._score_unit, self.rows_before, listed)]
        if metrics is not None:
            sections.append(render_section("Against the labels", "metrics.html", metrics=metrics))
        return [
            *sections,
            _plots(summary, _plotted_signals(summary, featured), self._score_unit),
            _signal_table(summary),
        ]


def _plotted_signals(summary: Summary, featured: list[int]) -> list[int]:
    """Prefers the featured signals, then those most blamed and most flagged."""
    ranking = np.lexsort((-summary.flagged_rows, -summary.blamed_rows)).tolist()
    chosen = [signal for signal in dict.fromkeys(featured + ranking) if signal != NO_CAUSE]
    return sorted(chosen[:MAX_PLOTS])


def _describe(episode: np.void, summary: Summary, rows_before: int) -> dict[str, Any]:
    cause, rows = int(episode["cause"]), int(episode["last_row"] - episode["first_row"]) + 1
    start = episode["start"] / 1e6 if summary.axis.timed else rows_before + episode["first_row"]
    lasted = (episode["end"] - episode["start"]) / 1e6
    return {
        "place": summary.axis.place(start),
        "length": formats.duration(lasted) if lasted > 0 else formats.counted(rows, "row"),
        "signal": "" if cause == NO_CAUSE else summary.names[cause],
        "direction": _DIRECTIONS[int(episode["side"])],
        "peak": float(episode["peak"]),
    }


def _verdict(summary: Summary, score_unit: str, rows_before: int, findings: list[str]) -> Section:
    time = geometry.timeline(summary)
    outages = time.outages.end - time.outages.start
    last_alarm = np.fmax.reduce(summary.event("anomalous").highest.value)
    return render_section(
        "Verdict",
        "verdict.html",
        summary=summary,
        judged=summary.rows - summary.event_rows["learning"],
        episodes=[_describe(one, summary, rows_before) for one in summary.leading_episodes()],
        findings=findings,
        count=summary.episode_count(),
        score_unit=score_unit,
        ongoing=last_alarm == summary.rows,
        first=summary.axis.place(time.first[0]),
        last=summary.axis.place(time.last[-1]),
        longest_outage=summary.axis.length(outages.max()) if len(outages) else "",
        outage_start=summary.axis.place(time.outages.start[outages.argmax()])
        if len(outages)
        else "",
    )


def _plots(summary: Summary, plotted: list[int], score_unit: str) -> Section:
    from zoo.report import plots  # Imports Bokeh, which adding rows need not wait for.

    plotter, traces = plots.Plotter(summary), summary.signals()
    events, score = plotter.events(), plotter.score(summary.score())
    panels = {signal: plotter.signal(traces[signal]) for signal in plotted}
    first, last = summary.edges()
    return render_section(
        "Score and signals",
        "plots.html",
        figures=[events, score.figure, *(panel.figure for panel in panels.values())],
        summary=summary,
        events=events,
        score=score,
        panels=panels,
        marks=plotter.marks,
        has_limits=any(trace.has_limits for trace in traces),
        has_expected=any(trace.has_expected for trace in traces),
        score_unit=score_unit,
        # Zooming closer than some buckets would show a finding without its surroundings.
        margin=20 * float(np.median(np.diff(np.r_[first, last[-1]]))),
        x_range=plotter.x_range,
        colours={
            "value": plots.INK,
            "band": plots.BAND,
            "alarm": plots.ALARM,
            "expected": plots.EXPECTED,
        },
    )


def _signal_table(summary: Summary) -> Section:
    ranges = [
        (np.fmin.reduce(trace.values.lowest.value), np.fmax.reduce(trace.values.highest.value))
        for trace in summary.signals()
    ]
    order = np.argsort(-summary.blamed_rows, kind="stable").tolist()
    return render_section(
        "All signals", "signals.html", summary=summary, ranges=ranges, order=order
    )
