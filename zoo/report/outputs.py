"""Fills the output folder of `scan`, `score` and `watch`: scores, findings, metrics and report."""

import collections
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.episodes import DEFAULT_DELAYS, Delays
from zoo.findings import COLUMNS, FindingsCollector
from zoo.findings.rows import get_assets
from zoo.inference import FrameStream, Stream
from zoo.inference.fleet.summary import FleetSummary
from zoo.metrics import LabelMetrics
from zoo.model import Model
from zoo.readers.events import Events
from zoo.report.builder import ReportBuilder
from zoo.report.event_metrics import EventMetrics
from zoo.report.formats import format_count
from zoo.report.gallery import rank_modules
from zoo.report.page import Section, render_page
from zoo.utils import csv_writer, files

_MODULE_COLUMNS = ("site", "group", "path", "score", "decision", "likely_class", "label", "class")


class RunSummary(NamedTuple):
    """What a run wrote to its output folder.

    Attributes:
      decisions: The number of samples with each decision that occurred.
      metrics: The contents of metrics.json, if there is one.
      sections: The sections of report.html. Empty if no report was written.
      findings: The contents of findings.csv. None for module images without times.
    """

    decisions: dict[str, int]
    metrics: files.JsonDict | None
    sections: list[Section]
    findings: pd.DataFrame | None = None

    def format_top_findings(self, max_count: int = 5) -> list[str]:
        """Returns lines for a terminal: the number of findings, and the first `max_count`."""
        if self.findings is None or not (count := len(self.findings)):
            return []
        lines = [f"{format_count(count, 'finding')}{', the worst first' * (count > 1)}:"]
        for start, asset, summary in self.findings[["start", "asset", "summary"]].values[
            :max_count
        ]:
            when = f"{start:%Y-%m-%d %H:%M}" if isinstance(start, pd.Timestamp) else f"row {start}"
            line = "  ".join(filter(None, (when, asset, summary)))
            # Names come from users' files, so control characters must not reach the terminal.
            lines.append("  " + "".join(c if c.isprintable() else " " for c in line))
        return lines + [f"  and {count - max_count:,} more in findings.csv"] * (count > max_count)


def write_outputs(
    stream: Stream,
    chunks: Iterable[Data],
    folder: Path,
    title: str | None,
    events: Events | None = None,
) -> RunSummary:
    """Scores `chunks` in bounded memory, and writes scores.csv and the files beside it.

    Args:
      stream: The stream that scores the samples.
      chunks: The data, in order.
      folder: The output folder. It is created if need be.
      title: The report's title. With None, no report is written.
      events: A log of maintenance or stops. Its rows are not learned, the report shades them,
        and metrics.json compares the alarms with them.

    Returns:
      The counts, metrics, findings and report sections that were written.
    """

    def score_chunks() -> Iterator[tuple[Data, pd.DataFrame]]:
        for chunk in chunks:
            chunk = prepare_chunk(stream, chunk, events)
            yield chunk, stream.table(chunk)
        stream.warn_of_drift()

    return _write_folder(OutputCollector(stream, title, events), score_chunks(), folder)


def write_tables(
    model: Model,
    pairs: Iterable[tuple[SignalTable, pd.DataFrame]],
    folder: Path,
    title: str | None,
    events: Events | None = None,
) -> RunSummary:
    """Writes the same files as `write_outputs`, for signals that are already scored.

    Args:
      model: The model that scored them.
      pairs: The chunks of data in order, each with its rows of scores.csv.
      folder: The output folder. It is created if need be.
      title: The report's title. With None, no report is written.
      events: A log of maintenance or stops, to shade and to compare the alarms with.

    Returns:
      The counts, metrics, findings and report sections that were written.
    """
    marked = ((data if events is None else events.mark(data), table) for data, table in pairs)
    return _write_folder(OutputCollector(model, title, events), marked, folder)


def prepare_chunk(stream: Stream, data: Data, events: Events | None = None) -> Data:
    """Selects the model's signals in its order, and marks the rows that lie in `events`.

    Images are returned unchanged.
    """
    data = stream.select(data) if hasattr(stream, "select") else data
    return data if events is None else events.mark(data)


class OutputCollector:
    """Accumulates what goes into findings.csv, ranking.csv, metrics.json and report.html.

    Args:
      scorer: The stream that scores the samples. For signals, their model will do.
      title: The report's title. With None, no report is written.
      events: A log of maintenance or stops, to shade and to compare the alarms with.
      delays: The on and off delays of alarm episodes.
    """

    def __init__(
        self,
        scorer: Stream | Model,
        title: str | None,
        events: Events | None = None,
        delays: Delays = DEFAULT_DELAYS,
    ) -> None:
        self._title, self._events, self._delays = title or "", events, delays
        self._has_modules = isinstance(scorer, FrameStream) and not scorer.preprocessing.camera
        self._report = None if title is None else ReportBuilder(scorer, events, delays)
        self._metrics, self._decisions = LabelMetrics(), collections.Counter[str]()
        self._event_metrics = None if events is None else EventMetrics(events, delays)
        self._assets = AssetIndex()
        self._findings: FindingsCollector | None = None
        self._fleet: FleetSummary | None = None
        self._modules: pd.DataFrame | None = None

    def add(self, data: Data, table: pd.DataFrame) -> None:
        """Adds the next samples, as `prepare_chunk` gives them, and their rows of scores.csv."""
        if not len(data):
            return
        self._metrics.add(table)
        self._decisions.update(table["decision"].value_counts().to_dict())
        if self._event_metrics:
            self._event_metrics.add(data.times, get_assets(data), table)
        if isinstance(data, SignalTable) and data.assets is not None:
            self._fleet = self._fleet or FleetSummary(data.names, self._delays)
            self._fleet.add_table(self._assets.group_rows(data.assets), data.times, table)
        if self._has_modules:
            self._modules = table  # Images of modules are scored in one chunk.
        if not self._has_modules or data.times is not None:
            plots = self._report is not None and isinstance(data, SignalTable)
            self._findings = self._findings or FindingsCollector(data, self._events, plots)
            self._findings.add(data, table)
        if self._report:
            self._report.add(data, table)

    def write(self, folder: Path) -> RunSummary:
        """Writes the files for the samples so far, and removes those that only an earlier run had.

        More samples may be added afterwards. scores.csv is left to the caller.
        """
        _write_or_remove(folder / "ranking.csv", self._build_ranking())
        findings = self._findings.result() if self._findings else None
        table = findings.table if findings else None
        if table is None and self._modules is None:
            table = pd.DataFrame(columns=COLUMNS)
        _write_or_remove(folder / "findings.csv", table)
        label_metrics = self._metrics.result()
        event_metrics = self._event_metrics.result() if self._event_metrics else None
        metrics = (label_metrics or {}) | (event_metrics or {}) or None
        _write_or_remove(folder / "metrics.json", files.to_json(metrics) if metrics else None)
        sections, page = [], None
        if self._report:
            sections = self._report.render(findings, label_metrics, event_metrics)
            page = render_page(self._title, sections)
        _write_or_remove(folder / "report.html", page)
        decisions = {name: count for name, count in sorted(self._decisions.items()) if count}
        return RunSummary(decisions, metrics, sections, table)

    def _build_ranking(self) -> pd.DataFrame | None:
        if self._fleet:
            return self._fleet.rank_assets(self._assets).reset_index(drop=True)
        if (table := self._modules) is None:
            return None
        return rank_modules(table)[["rank", *(n for n in _MODULE_COLUMNS if n in table), "views"]]


def _write_folder(
    collector: OutputCollector, pairs: Iterable[tuple[Data, pd.DataFrame]], folder: Path
) -> RunSummary:
    time_unit = "s"
    with files.open_atomically(folder / "scores.csv") as file:
        for data, table in pairs:
            time_unit = csv_writer.append(file, table, time_unit)
            collector.add(data, table)
    (folder / "alarms.csv").unlink(missing_ok=True)  # An earlier `watch` may have left one.
    return collector.write(folder)


def _write_or_remove(path: Path, content: pd.DataFrame | str | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
    elif isinstance(content, str):
        files.write_text(path, content)
    else:
        csv_writer.write(path, content)
