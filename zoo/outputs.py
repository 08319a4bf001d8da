"""The folder that `score` and `watch` fill: scores.csv, metrics.json and report.html."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from zoo import csv_writer, files
from zoo.data.kinds import Data
from zoo.metrics import Metrics
from zoo.streams import FrameStream, SignalStream, Stream


class Outcome(NamedTuple):
    decisions: dict[str, int]  # how many samples got each
    metrics: dict[str, Any] | None
    sections: list[Any]  # of the report


def write_outputs(
    stream: Stream, chunks: Iterable[Data], folder: Path, title: str | None
) -> Outcome:
    """Runs `stream` over `chunks`, in flat memory. Without a `title` there is no report."""
    report = None if title is None else _report_on(stream)
    metrics, decisions = Metrics(), pd.Series(dtype=int)
    with files.replacing(folder / "scores.csv") as file:
        for chunk in chunks:
            if isinstance(stream, SignalStream):
                chunk = stream.select(chunk)
            table = stream.table(chunk)
            csv_writer.append(file, table)
            metrics.add(table)
            decisions = decisions.add(table["decision"].value_counts(), fill_value=0)
            if report is not None:
                report.add(chunk, table)

    stream.warn_of_drift()
    # Files that an earlier run left would now describe other scores.
    if isinstance(stream, FrameStream) and not stream.preprocessing.camera:
        _write_ranking(folder / "ranking.csv", table)
    else:
        (folder / "ranking.csv").unlink(missing_ok=True)
    result, sections = metrics.result(), []
    if result is None:
        (folder / "metrics.json").unlink(missing_ok=True)
    else:
        files.write_text(folder / "metrics.json", files.as_json(result))
    if report is None or title is None:
        (folder / "report.html").unlink(missing_ok=True)
    else:
        from zoo.report.calibration import calibration_section
        from zoo.report.page import render_page

        sections = report.sections(result)
        if stream.thresholds:
            sections.insert(1, calibration_section(stream.thresholds, stream.histogram))
        files.write_text(folder / "report.html", render_page(title, sections))
    return Outcome(decisions.astype(int).to_dict(), result, sections)


def _report_on(stream: Stream) -> Any:
    # Each takes a second to import.
    if isinstance(stream, FrameStream):
        from zoo.report.images import ImageReport

        return ImageReport(stream)
    from zoo.report.signals import SignalReport

    return SignalReport()


def _write_ranking(path: Path, table: pd.DataFrame) -> None:
    from zoo.report.gallery import ranked_modules

    names = ("site", "group", "path", "score", "decision", "likely_class", "label", "class")
    columns = ["rank", *(name for name in names if name in table), "views"]
    csv_writer.write(path, ranked_modules(table)[columns])
