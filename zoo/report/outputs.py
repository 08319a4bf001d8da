"""The folder that `scan`, `score` and `watch` fill: scores, findings, metrics and the report."""

import collections
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from zoo import hooks
from zoo.data.assets import AssetIndex
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.episodes import DEFAULT_DELAYS, Delays
from zoo.findings import COLUMNS, Findings, FindingsCollector
from zoo.findings.rows import assets_of
from zoo.inference import FrameStream, Stream
from zoo.inference.fleet.summary import FleetSummary
from zoo.metrics import LabelMetrics
from zoo.model import Model
from zoo.readers.events import Events
from zoo.report import formats
from zoo.report.builder import report_on
from zoo.report.event_metrics import EventMetrics
from zoo.report.findings import finding_sections
from zoo.report.page import Section, render_page, render_section
from zoo.report.signals import SignalReport
from zoo.utils import csv_writer, files


class RunSummary(NamedTuple):
    """What was written.

    Attributes:
      decisions: How many samples got each.
      metrics: The contents of metrics.json, if there is one.
      sections: Of the report.
      findings: The table of findings.csv. None for images that have no order in time.
    """

    decisions: dict[str, int]
    metrics: dict[str, Any] | None
    sections: list[Section]
    findings: pd.DataFrame | None = None

    def format_top_findings(self, most: int = 5) -> list[str]:
        """Returns lines for a terminal: how many findings there are, and the first few."""
        if self.findings is None or not len(self.findings):
            return []
        count = len(self.findings)
        lines = [f"{formats.counted(count, 'finding')}{', the worst first' * (count > 1)}:"]
        for row in self.findings[:most].to_dict("records"):
            start = row["start"]
            place = f"{start:%Y-%m-%d %H:%M}" if isinstance(start, pd.Timestamp) else f"row {start}"
            line = "  ".join(filter(None, (place, row["asset"], row["summary"])))
            # Names come from users' files, and must not steer the terminal.
            lines.append("  " + "".join(c if c.isprintable() else " " for c in line))
        return lines + [f"  and {count - most:,} more in findings.csv"] * (count > most)


def write_outputs(
    stream: Stream,
    chunks: Iterable[Data],
    folder: Path,
    title: str | None,
    events: Events | None = None,
) -> RunSummary:
    """Runs `stream` over `chunks` in flat memory, and fills `folder`.

    Args:
      stream: A model at work.
      chunks: The data, in order.
      folder: Where the files go.
      title: Of the report. None writes no report.
      events: A log, whose rows are not learned, and are shaded and measured against.
    """

    def judge() -> Iterator[tuple[Data, pd.DataFrame]]:
        for chunk in chunks:
            chunk = prepare_chunk(stream, chunk, events)
            yield chunk, stream.table(chunk)
        stream.warn_of_drift()

    return _write(OutputCollector(stream, title, events), judge(), folder)


def write_tables(
    model: Model,
    pairs: Iterable[tuple[SignalTable, pd.DataFrame]],
    folder: Path,
    title: str | None,
    events: Events | None = None,
) -> RunSummary:
    """Fills `folder` as `write_outputs` does, from rows of signals that are judged already.

    Args:
      model: The model that judged them.
      pairs: Chunks of the data in order, each with its rows of scores.csv.
      folder: Where the files go.
      title: Of the report. None writes no report.
      events: A log, whose rows are shaded and measured against.
    """
    marked = ((data if events is None else events.mark(data), table) for data, table in pairs)
    return _write(OutputCollector(model, title, events), marked, folder)


def _write(
    summaries: "OutputCollector", pairs: Iterable[tuple[Data, pd.DataFrame]], folder: Path
) -> RunSummary:
    unit = "s"
    with files.open_atomically(folder / "scores.csv") as file:
        for data, table in pairs:
            unit = csv_writer.append(file, table, unit)
            summaries.add(data, table)
    (folder / "alarms.csv").unlink(missing_ok=True)  # of an earlier `watch`
    return summaries.write(folder)


def prepare_chunk(stream: Stream, data: Data, events: Events | None = None) -> Data:
    """Returns a table with the model's signals in order and `events` marked. Images pass as is."""
    data = stream.select(data) if hasattr(stream, "select") else data
    return data if events is None else events.mark(data)


class OutputCollector:
    """All that is written beside scores.csv, gathered from chunks and their scores."""

    def __init__(
        self,
        judge: Stream | Model,
        title: str | None,
        events: Events | None = None,
        delays: Delays = DEFAULT_DELAYS,
    ) -> None:
        """Takes the stream that judges the samples. For signals, their model will do."""
        self._judge, self._title, self._events, self._delays = judge, title, events, delays
        self._report: Any = None
        self._metrics, self._decisions = LabelMetrics(), collections.Counter[str]()
        self._event_metrics = None if events is None else EventMetrics(events, delays)
        self._findings: FindingsCollector | None = None
        self._roster = AssetIndex()
        self._standings: FleetSummary | None = None
        self._modules: pd.DataFrame | None = None

    def add(self, data: Data, table: pd.DataFrame) -> None:
        """Takes the next samples, and their rows of scores.csv."""
        if not len(data):
            return
        assets = assets_of(data)
        self._metrics.add(table)
        self._decisions.update(table["decision"].value_counts().to_dict())
        if self._event_metrics:
            self._event_metrics.add(data.times, assets, table)
        if isinstance(data, SignalTable) and assets is not None:
            self._standings = self._standings or FleetSummary(data.names, self._delays)
            self._standings.add_table(self._roster.group_rows(assets), data.times, table)
        if isinstance(self._judge, FrameStream) and not self._judge.preprocessing.camera:
            self._modules = table  # they are judged all at once
        if self._modules is None or data.times is not None:
            plots = self._title is not None and isinstance(data, SignalTable)
            self._findings = self._findings or FindingsCollector(data, self._events, plots)
            self._findings.add(data, table)
        if self._title is not None:
            unit = hooks.get_score_unit(self._judge.detector)
            self._report = self._report or report_on(self._judge, data, unit, self._delays)
            if isinstance(data, ImageSet) and self._events is not None:
                table = table.assign(logged=self._events.cover(data.times, assets))
            self._report.add(data, table)

    def write(self, folder: Path) -> RunSummary:
        """Writes the files, and removes any that an earlier run left and this one lacks."""
        _write_table(folder / "ranking.csv", self._ranking())
        findings = self._findings.findings() if self._findings else None
        listed = findings.table if findings else None
        if listed is None and self._modules is None:
            listed = pd.DataFrame(columns=COLUMNS)
        _write_table(folder / "findings.csv", listed)
        on_labels = self._metrics.result()
        on_events = self._event_metrics.result() if self._event_metrics else None
        metrics = (on_labels or {}) | (on_events or {}) or None
        _write_text(folder / "metrics.json", metrics and files.to_json(metrics))
        sections, page = [], None
        if self._title is not None:
            sections = self._sections(findings, on_labels, on_events)
            page = render_page(self._title, sections)
        _write_text(folder / "report.html", page)
        decisions = {name: count for name, count in sorted(self._decisions.items()) if count}
        return RunSummary(decisions, metrics, sections, listed)

    def _sections(
        self,
        findings: Findings | None,
        on_labels: dict[str, Any] | None,
        on_events: dict[str, Any] | None,
    ) -> list[Section]:
        if self._report is None:
            return [render_section("Verdict", "no_rows.html")]
        if isinstance(self._report, SignalReport):
            self._report.findings = findings
        verdict, *details = self._report.sections(on_labels)
        sections = [verdict]
        # A camera's report lists its alarms beside their pictures.
        if findings and findings.subject.names:
            sections += finding_sections(findings, can_zoom=self._standings is None)
        if on_events:
            sections.append(render_section("Against the event log", "events.html", log=on_events))
        if thresholds := self._judge.thresholds:
            from zoo.report.calibration import calibration_section  # imports Bokeh

            histogram = self._judge.histogram if isinstance(self._judge, Stream) else None
            sections.append(calibration_section(thresholds, histogram))
        return sections + details

    def _ranking(self) -> pd.DataFrame | None:
        if self._standings:
            return self._standings.rank_assets(self._roster).reset_index(drop=True)
        if (table := self._modules) is None:
            return None
        from zoo.report.gallery import rank_modules

        names = ("site", "group", "path", "score", "decision", "likely_class", "label", "class")
        return rank_modules(table)[["rank", *(name for name in names if name in table), "views"]]


def _write_table(path: Path, table: pd.DataFrame | None) -> None:
    if table is None:
        path.unlink(missing_ok=True)
    else:
        csv_writer.write(path, table)


def _write_text(path: Path, text: str | None) -> None:
    if text is None:
        path.unlink(missing_ok=True)
    else:
        files.write_text(path, text)
