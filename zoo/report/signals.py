"""The report on a table of signals: the verdict, the plots, and a row for each signal."""

import numpy as np
import pandas as pd

from zoo.data.table import SignalTable
from zoo.episodes import DEFAULT_DELAYS, Delays
from zoo.findings import Findings
from zoo.findings.rows import NO_SIGNAL
from zoo.report.formats import format_count, format_duration
from zoo.report.geometry import Timeline
from zoo.report.page import Context, Section, render_section
from zoo.report.sections import check_lengths, render_metrics, render_no_rows
from zoo.report.summary import MAX_PLOTS, SignalSummary
from zoo.utils.files import JsonDict

# Downsampling makes a dozen copies of its input, so a large chunk is added in pieces.
_MAX_PIECE_CELLS = 2**18


class SignalReport:
    """Accumulates scored rows of one asset in fixed memory, and renders them as sections.

    Args:
      score_unit: The unit of the score, such as "sigmas". It may be empty.
      delays: The on and off delays of alarm episodes.
      skipped_rows: The number of earlier rows that are left out, but count in row numbers.
    """

    def __init__(
        self, score_unit: str = "", delays: Delays = DEFAULT_DELAYS, skipped_rows: int = 0
    ) -> None:
        self._score_unit, self._delays, self.skipped_rows = score_unit, delays, skipped_rows
        self._summary: SignalSummary | None = None

    def add(self, data: SignalTable, table: pd.DataFrame) -> None:
        """Adds the next rows and their rows of scores.csv.

        Raises:
          ValueError: If their lengths differ, or the signals are not those of earlier rows.
        """
        check_lengths(data, table, "rows of data")
        if not len(data):
            return
        self._summary = self._summary or SignalSummary(data, self._delays, self.skipped_rows)
        if data.names != self._summary.names:
            raise ValueError(f"The signals changed from {self._summary.names} to {data.names}.")
        step = max(1, _MAX_PIECE_CELLS // len(data.names))
        for start in range(0, len(data), step):
            self._summary.add(data[start : start + step], table.iloc[start : start + step])

    def render(
        self, metrics: JsonDict | None = None, findings: Findings | None = None
    ) -> list[Section]:
        """Renders the rows so far. More may be added later.

        Args:
          metrics: The result of `LabelMetrics`, if the data has labels.
          findings: The findings that the page lists. The verdict quotes the worst, and their
            signals are the first to be plotted.

        Returns:
          The verdict, the metrics if there are any, the plots, and the table of signals.
        """
        if (summary := self._summary) is None:
            return [render_no_rows()]
        timeline, unit = Timeline.from_summary(summary), self._score_unit
        sentences = findings.table["summary"].tolist() if findings else []
        featured = findings.intervals["signal"].tolist() if findings else []
        return [
            _render_verdict(summary, timeline, unit, sentences),
            *render_metrics(metrics),
            _render_plots(summary, timeline, unit, featured),
            _render_signal_table(summary),
        ]


def _describe_episode(episode: np.void, summary: SignalSummary) -> Context:
    cause, rows = int(episode["cause"]), int(episode["last_row"] - episode["first_row"]) + 1
    first_row = summary.skipped_rows + episode["first_row"]
    duration = episode["end"] - episode["start"]
    return {
        "start": episode["start"] / 1e6 if summary.axis.has_times else first_row,
        "length": format_duration(duration / 1e6) if duration > 0 else format_count(rows, "row"),
        "signal": "" if cause == NO_SIGNAL else summary.names[cause],
        "side": int(episode["side"]),
        "peak": float(episode["peak"]),
    }


def _render_verdict(
    summary: SignalSummary, timeline: Timeline, score_unit: str, findings: list[str]
) -> Section:
    gaps = zip(timeline.gap_start, timeline.gap_end - timeline.gap_start, strict=True)
    return render_section(
        "Verdict",
        "verdict.html",
        summary=summary,
        timeline=timeline,
        episodes=[_describe_episode(episode, summary) for episode in summary.worst_episodes],
        findings=findings,
        score_unit=score_unit,
        is_ongoing=summary.rows in summary.series["anomalous"].get_extremes().value,
        longest_gap=max(gaps, key=lambda gap: gap[1], default=None),
    )


def _render_plots(
    summary: SignalSummary, timeline: Timeline, score_unit: str, featured: list[int]
) -> Section:
    """Plots the featured signals first, then those most often the root cause or out of limits."""
    from zoo.report import plots  # Bokeh takes a second to import, and adding rows needs none.

    ranking = np.lexsort((-summary.flagged_rows, -summary.cause_rows)).tolist()
    signals = [signal for signal in dict.fromkeys(featured + ranking) if signal != NO_SIGNAL]
    plotter = plots.Plotter(summary, timeline)
    events, score = plotter.plot_events(), plotter.plot_score()
    panels = {signal: plotter.plot_signal(signal) for signal in sorted(signals[:MAX_PLOTS])}
    return render_section(
        "Score and signals",
        "plots.html",
        figures=[events, score.figure, *(panel.figure for panel in panels.values())],
        summary=summary,
        plotter=plotter,
        score=score,
        panels=panels,
        score_unit=score_unit,
        # Zooming in closer than 20 buckets would show a finding without its surroundings.
        margin=20 * float(np.median(np.diff(np.r_[timeline.first, timeline.last[-1]]))),
        colours=(plots.INK, plots.EXPECTED, plots.BAND, plots.ALARM),
    )


def _render_signal_table(summary: SignalSummary) -> Section:
    lows, highs = summary.series["values"].get_extremes().value
    ranges = np.c_[np.fmin.reduce(lows, axis=1), np.fmax.reduce(highs, axis=1)]
    order = np.argsort(-summary.cause_rows, kind="stable").tolist()
    return render_section(
        "All signals", "signals.html", summary=summary, ranges=ranges, order=order
    )
