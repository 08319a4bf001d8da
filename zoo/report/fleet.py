"""The report on a fleet: the assets ranked, a timeline of each, and the worst few in full."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.assets import AssetIndex
from zoo.data.table import SignalTable, concatenate_tables
from zoo.episodes import DEFAULT_DELAYS, Delays, parse_decisions
from zoo.inference.fleet.summary import FleetSummary
from zoo.report.formats import Axis
from zoo.report.page import Section, render_section
from zoo.report.signals import SignalReport
from zoo.report.timelines import Timelines

MAX_LISTED = 100
MAX_DETAILED = 3
_MAX_FOLLOWED = 12
_MOST_HELD_CELLS = 1 << 21
_MOST_HELD_CHUNKS = 512


class FleetReport:
    """Takes scored rows chunk by chunk, in memory that grows with the assets alone.

    Which assets are the worst is known only at the end. So the latest rows are held, and before
    they are let go, those of the worst assets so far pass into reports of their own.
    """

    def __init__(
        self, signals: tuple[str, ...], score_unit: str = "", delays: Delays = DEFAULT_DELAYS
    ) -> None:
        self._roster, self._standings = AssetIndex(), FleetSummary(signals, delays)
        self._timelines, self._score_unit, self._delays = Timelines(), score_unit, delays
        self._axis = Axis()
        self._held: list[tuple[np.ndarray, SignalTable, pd.DataFrame]] = []
        self._held_cells = 0
        self._followed: dict[int, SignalReport] = {}

    def add(self, data: SignalTable, scores: pd.DataFrame) -> None:
        """Takes the next rows, and their scores with the columns of scores.csv."""
        if not len(data):
            return
        turns = self._roster.group_rows(data.assets)
        self._standings.add_table(turns, data.times, scores)
        if data.times is None:
            positions = (
                (self._standings.assets["rows"] - turns.counts)[turns.codes] + turns.ranks + 1
            )
        else:
            positions = data.times.as_unit("ms").asi8
            self._axis = Axis(timed=True, zone="" if data.times.tz is None else "UTC")
        self._timelines.add(turns, positions, parse_decisions(scores))
        self._held.append((turns.codes, data, scores))
        self._held_cells += data.values.size
        if self._held_cells > _MOST_HELD_CELLS or len(self._held) > _MOST_HELD_CHUNKS:
            self._let_go(self._standings.rank_assets(self._roster))

    def _let_go(self, ranking: pd.DataFrame) -> None:
        worst = ranking.index[:_MAX_FOLLOWED]
        self._followed = {code: self._followed[code] for code in worst if code in self._followed}
        held, self._held, self._held_cells = self._held, [], 0
        kept = [
            (codes[rows], data[rows], scores.iloc[rows])
            for codes, data, scores in held
            if len(rows := np.flatnonzero(np.isin(codes, worst)))
        ]
        if not kept:
            return
        owners, parts, tables = zip(*kept, strict=True)
        codes, data, scores = np.concatenate(owners), concatenate_tables(parts), pd.concat(tables)
        for code in np.unique(codes).tolist():
            rows = np.flatnonzero(codes == code)
            if code not in self._followed:
                before = int(self._standings.assets["rows"][code]) - len(rows)
                self._followed[code] = SignalReport(before, self._score_unit, self._delays)
            self._followed[code].add(data[rows], scores.iloc[rows])

    def sections(self, metrics: Mapping[str, Any] | None = None) -> list[Section]:
        """Renders the rows so far; more may be added later. `metrics` is as metrics.json."""
        if not self._roster:
            return [render_section("Verdict", "no_rows.html")]
        ranking = self._standings.rank_assets(self._roster)
        self._let_go(ranking)
        detailed = [code for code in ranking.index[:MAX_DETAILED] if code in self._followed]
        detailed = [code for code in detailed if ranking.at[code, "alarms"]]
        listed = [
            row
            | {
                "runs": self._timelines.runs(code),
                "start": self._place(row["worst_start"]),
                "detailed": code in detailed,
            }
            for code, row in ranking[:MAX_LISTED].to_dict("index").items()
        ]
        shared: dict[str, Any] = {
            "listed": listed,
            "assets": len(ranking),
            "axis": self._axis,
            "first": self._axis.place(self._timelines.first),
            "last": self._axis.place(self._timelines.last),
        }
        totals = ranking[["rows", "judged", "alarms", "in_alarm"]].sum().to_dict()
        totals |= {
            "alarmed": (ranking["alarms"] > 0).sum(),
            "unjudged": (ranking["judged"] == 0).sum(),
        }
        sections = [
            render_section("Verdict", "fleet_verdict.html", totals=totals, **shared),
            render_section(
                "Assets, the worst first", "fleet.html", buckets=self._timelines.used, **shared
            ),
        ]
        if metrics is not None:
            sections.append(render_section("Against the labels", "metrics.html", metrics=metrics))
        for row, code in zip(listed, ranking.index, strict=False):
            if row["detailed"]:
                sections += self._details(row, self._followed[code])
        return sections

    def _details(self, row: Mapping[Any, Any], report: SignalReport) -> list[Section]:
        title = f"{row['rank']}. {row['asset']}"
        verdict, *others = report.sections()[:-1]
        opening = render_section(
            title, "fleet_asset.html", row=row, verdict=verdict, skipped=report.rows_before
        )
        return [opening, *(dataclasses.replace(s, title=f"{title}: {s.title}") for s in others)]

    def _place(self, moment: Any) -> str:
        if pd.isna(moment):
            return ""
        return self._axis.place(moment.value / 1e6 if self._axis.timed else moment)
