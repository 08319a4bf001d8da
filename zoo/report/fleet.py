"""The report on a fleet: the assets ranked, a timeline of each, and the worst few in full."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.data.table import SignalTable, concatenate_tables
from zoo.episodes import DEFAULT_DELAYS, Delays, parse_decisions
from zoo.inference.fleet.summary import FleetSummary
from zoo.report.formats import Axis
from zoo.report.page import Section, render_section
from zoo.report.sections import render_metrics, render_no_rows
from zoo.report.signals import SignalReport
from zoo.report.timelines import Timelines
from zoo.utils.files import JsonDict

MAX_LISTED = 100
"""The table of assets stops at this many rows."""

_MAX_DETAILED = 3
# This many of the worst assets have a report kept for them, in case they end among the detailed.
_MAX_CANDIDATES = 12
_MAX_BUFFERED_CELLS = 1 << 21
_MAX_BUFFERED_CHUNKS = 512


class FleetReport:
    """Accumulates a fleet's scored rows, in memory that grows only with the number of assets.

    Which assets are the worst is known only at the end. So the latest rows are buffered, and when
    the buffer is flushed, the rows of the worst assets so far go into a `SignalReport` for each.

    Args:
      score_unit: The unit of the score, such as "sigmas". It may be empty.
      delays: The on and off delays of alarm episodes.
    """

    def __init__(self, score_unit: str = "", delays: Delays = DEFAULT_DELAYS) -> None:
        self._score_unit, self._delays = score_unit, delays
        self._assets, self._timelines, self._axis = AssetIndex(), Timelines(), Axis()
        self._summary: FleetSummary | None = None
        self._buffer: list[tuple[np.ndarray, SignalTable, pd.DataFrame]] = []
        self._buffered_cells = 0
        self._candidates: dict[int, SignalReport] = {}

    def add(self, data: SignalTable, table: pd.DataFrame) -> None:
        """Adds the next rows, which must have assets, and their rows of scores.csv."""
        if not len(data):
            return
        assert data.assets is not None
        rows, self._axis = self._assets.group_rows(data.assets), Axis.from_times(data.times)
        summary = self._summary = self._summary or FleetSummary(data.names, self._delays)
        summary.add_table(rows, data.times, table)
        if data.times is None:
            positions = (summary.assets["rows"] - rows.counts)[rows.codes] + rows.ranks + 1
        else:
            positions = data.times.as_unit("ms").asi8
        self._timelines.add(rows, positions, parse_decisions(table))
        self._buffer.append((rows.codes, data, table))
        self._buffered_cells += data.values.size
        if self._buffered_cells > _MAX_BUFFERED_CELLS or len(self._buffer) > _MAX_BUFFERED_CHUNKS:
            self._flush(summary.rank_assets(self._assets))

    def _flush(self, ranking: pd.DataFrame) -> None:
        """Passes the buffered rows of the worst assets to their reports, and drops all others."""
        worst = ranking.index[:_MAX_CANDIDATES]
        self._candidates = {c: report for c, report in self._candidates.items() if c in worst}
        kept = [
            (codes[rows], data[rows], table.iloc[rows])
            for codes, data, table in self._buffer
            if len(rows := np.flatnonzero(np.isin(codes, worst)))
        ]
        self._buffer, self._buffered_cells = [], 0
        if not kept:
            return
        code_parts, parts, tables = zip(*kept, strict=True)
        codes, data = np.concatenate(code_parts), concatenate_tables(parts)
        table = pd.concat(tables)
        for code in np.unique(codes).tolist():
            rows = np.flatnonzero(codes == code)
            report = SignalReport(self._score_unit, self._delays, ranking["rows"][code] - len(rows))
            self._candidates.setdefault(code, report).add(data[rows], table.iloc[rows])

    def render(self, metrics: JsonDict | None = None) -> list[Section]:
        """Renders the rows so far, with the result of `LabelMetrics`. More may be added later."""
        if self._summary is None:
            return [render_no_rows()]
        ranking = self._summary.rank_assets(self._assets)
        self._flush(ranking)
        is_leading = (ranking["rank"] <= _MAX_DETAILED) & (ranking["alarms"] > 0)
        ranking["is_detailed"] = is_leading & ranking.index.isin(self._candidates)
        listed = ranking[:MAX_LISTED].to_dict("index")
        for row in listed.values():
            row["start"] = self._format_start(row["worst_start"])
        render = functools.partial(
            render_section,
            listed=listed,
            ranking=ranking,
            axis=self._axis,
            timelines=self._timelines,
        )
        sections = [
            render("Verdict", "fleet_verdict.html"),
            render("Assets, the worst first", "fleet.html"),
            *render_metrics(metrics),
        ]
        for code in ranking.index[ranking["is_detailed"]]:
            row, report = listed[code], self._candidates[code]
            title, (verdict, plots, _) = f"{row['rank']}. {row['asset']}", report.render()
            sections += [
                render_section(title, "fleet_asset.html", row=row, verdict=verdict, report=report),
                dataclasses.replace(plots, title=f"{title}: {plots.title}"),
            ]
        return sections

    def _format_start(self, start: pd.Timestamp | int) -> str:
        if pd.isna(start):
            return ""
        position = start.value / 1e6 if isinstance(start, pd.Timestamp) else start
        return self._axis.format_position(position)
