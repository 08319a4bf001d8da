"""The folder that `score` and `watch` fill: scores.csv, metrics.json and report.html."""

import collections
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from zoo import csv_writer, files
from zoo.data.kinds import Data
from zoo.metrics import Metrics
from zoo.report.choosing import report_on
from zoo.streams import FleetStream, FrameStream, Stream


class Outcome(NamedTuple):
    decisions: dict[str, int]  # how many samples got each
    metrics: dict[str, Any] | None
    sections: list[Any]  # of the report


def write_outputs(
    stream: Stream, chunks: Iterable[Data], folder: Path, title: str | None
) -> Outcome:
    """Runs `stream` over `chunks`, in flat memory. Without a `title` there is no report."""
    summaries, unit = Summaries(stream, title), "s"
    with files.replacing(folder / "scores.csv") as file:
        for chunk in chunks:
            chunk = selected(stream, chunk)
            table = stream.table(chunk)
            unit = csv_writer.append(file, table, unit)
            summaries.add(chunk, table)
    stream.warn_of_drift()
    (folder / "alarms.csv").unlink(missing_ok=True)  # of an earlier `watch`
    return summaries.write(folder)


def selected(stream: Stream, data: Data) -> Data:
    """A table with the model's signals in the model's order. Images are as they were."""
    return stream.select(data) if hasattr(stream, "select") else data


class Summaries:
    """All that is written beside scores.csv, gathered from what `stream` judges."""

    def __init__(self, stream: Stream, title: str | None) -> None:
        self._stream, self._title = stream, title
        self._report = None if title is None else report_on(stream)
        self._metrics, self._decisions = Metrics(), collections.Counter[str]()
        self._modules: pd.DataFrame | None = None

    def add(self, data: Data, table: pd.DataFrame) -> None:
        self._metrics.add(table)
        self._decisions.update(table["decision"].value_counts().to_dict())
        if self._report is not None:
            self._report.add(data, table)
        if isinstance(self._stream, FrameStream) and not self._stream.preprocessing.camera:
            self._modules = table  # they are judged all at once

    def recall(self, data: Data, table: pd.DataFrame) -> None:
        """`add` for samples that were judged before the stream began."""
        if isinstance(self._stream, FleetStream):
            self._stream.recall(data, table)  # type: ignore[arg-type]
        self.add(data, table)

    def write(self, folder: Path) -> Outcome:
        """Also removes what an earlier run left, which would now describe other scores."""
        if (ranking := self._ranking()) is None:
            (folder / "ranking.csv").unlink(missing_ok=True)
        else:
            csv_writer.write(folder / "ranking.csv", ranking)
        result, sections = self._metrics.result(), []
        if result is None:
            (folder / "metrics.json").unlink(missing_ok=True)
        else:
            files.write_text(folder / "metrics.json", files.as_json(result))
        if self._report is None or self._title is None:
            (folder / "report.html").unlink(missing_ok=True)
        else:
            from zoo.report.calibration import calibration_section
            from zoo.report.page import render_page

            sections = self._report.sections(result)
            if thresholds := self._stream.thresholds:
                sections.insert(1, calibration_section(thresholds, self._stream.histogram))
            files.write_text(folder / "report.html", render_page(self._title, sections))
        decisions = {name: count for name, count in sorted(self._decisions.items()) if count}
        return Outcome(decisions, result, sections)

    def _ranking(self) -> pd.DataFrame | None:
        if isinstance(self._stream, FleetStream):
            return self._stream.ranking()
        if (table := self._modules) is None:
            return None
        from zoo.report.gallery import ranked_modules

        names = ("site", "group", "path", "score", "decision", "likely_class", "label", "class")
        return ranked_modules(table)[["rank", *(name for name in names if name in table), "views"]]
