"""Gathers findings from chunks of data and their scores."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64
from scipy.ndimage import maximum_filter1d

from zoo.data.assets import AssetIndex
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.detector import Decision
from zoo.episodes import NO_TIME
from zoo.findings import ranking
from zoo.findings.classification import Kind
from zoo.findings.intervals import (
    STRETCH,
    Stretches,
    StretchFinder,
    in_order,
    join_unbroken,
    same_key,
)
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, History, Rows, RowSample, assets_of
from zoo.findings.sentences import Subject, describe
from zoo.readers.events import Events

COLUMNS = ("start", "end", "asset", "signal", "kind", "severity", "summary")

_MOST_STRETCHES = 4096
_MOST_WAITING_CHUNKS = 256
CONTEXT_ROWS = 36
"""So many rows on either side of an alarm are kept for its plot as if they were in it."""


class Findings(NamedTuple):
    """The findings so far, and what a report needs to show them.

    Attributes:
      table: That of findings.csv.
      stretches: For each of its rows.
      subject: The signals and the kind of time.
      profile: Of the signals.
      usual: A uniform sample of the rows.
      notable: A larger sample, mostly of alarms and their surroundings. None unless asked for.
    """

    table: pd.DataFrame
    stretches: Stretches
    subject: Subject
    profile: Profile
    usual: Rows
    notable: Rows | None


class FindingsCollector:
    """Takes judged samples chunk by chunk, in memory that grows only with assets and signals.

    The samples are worked on in blocks of a fixed size, so the size of the chunks changes nothing.
    """

    def __init__(self, first: Data, events: Events | None = None, plots: bool = False) -> None:
        """Prepares for chunks like `first`. With `plots`, it also keeps rows to plot."""
        names, units = ((), {}) if isinstance(first, ImageSet) else (first.names, first.units)
        zone = None if first.times is None or first.times.tz is None else "UTC"
        self._subject = Subject(names, units, first.times is not None, zone)
        self._events, self._roster = events, AssetIndex()
        self._block_rows = _rows_within(2**19, len(names), 512, 32_768)
        self._waiting: list[Rows] = []
        self._waiting_rows = 0
        self._history, self._finder = History(len(names)), StretchFinder()
        self._usual = RowSample(_rows_within(2**17, len(names), 512, 8192))
        self._notable = RowSample(_rows_within(2**19, len(names), 1024, 100_000)) if plots else None
        self._stretches = self._groups = np.zeros(0, STRETCH)

    def add(self, data: Data, table: pd.DataFrame) -> None:
        """Takes the next samples, and their rows of scores.csv."""
        has_expected = any(f"{name}.expected" in table for name in self._subject.names)
        self._subject = self._subject._replace(has_expected=has_expected)
        assets = assets_of(data)
        codes = (
            np.zeros(len(data), int) if assets is None else self._roster.group_rows(assets).codes
        )
        start = 0
        while start < len(data):
            piece = slice(start, start + self._block_rows - self._waiting_rows)
            self._waiting.append(Rows.of(data[piece], table.iloc[piece], codes[piece]))
            self._waiting_rows += self._waiting[-1].size
            if self._waiting_rows == self._block_rows:
                self._finish_block()
            elif len(self._waiting) > _MOST_WAITING_CHUNKS:
                self._waiting = [Rows.join(self._waiting)]
            start = piece.stop

    @np.errstate(all="ignore")
    def findings(self) -> Findings:
        """Returns the findings in the samples so far, which must be some. More may follow."""
        log = copy.deepcopy(self) if self._waiting else self
        if log._waiting:
            log._finish_block()
        usual, notable = log._usual.rows, log._notable.rows if log._notable else None
        assert usual is not None
        profile = Profile.of(usual)
        found = ranking.rank_findings(log._stretches, log._groups, profile)
        return Findings(self._table(found, profile), found, self._subject, profile, usual, notable)

    # Readings and scores may be infinite or overflow. Sizes are clipped, and NaN is unknown.
    @np.errstate(all="ignore")
    def _finish_block(self) -> None:
        rows = self._history.complete(Rows.join(self._waiting))
        self._waiting, self._waiting_rows = [], 0
        self._usual.add(rows)
        assert self._usual.rows is not None
        profile = Profile.of(self._usual.rows)
        found = self._finder.find(rows, profile)
        self._stretches = join_unbroken(in_order(np.concatenate([self._stretches, found])))
        if self._notable:
            self._notable.add(rows, _plot_weights(rows, profile))

        # The latest stretch of each key may yet grow. Of the others, the least are only counted.
        ended = np.flatnonzero(np.roll(same_key(self._stretches), -1))
        if len(ended) > _MOST_STRETCHES:
            severity = ranking.measure_severity(self._stretches[ended], profile)
            least = ended[np.argsort(severity, kind="stable")[: -_MOST_STRETCHES // 2]]
            parts = np.concatenate([self._groups, self._stretches[least]])
            self._groups = ranking.group(parts, profile)
            self._stretches = np.delete(self._stretches, least)

    def _table(self, found: Stretches, profile: Profile) -> pd.DataFrame:
        subject = self._subject
        assets = np.array(list(self._roster) or [""], object)[found["asset"]]
        start, end = found["group_first_row"], found["group_last_row"]
        if subject.timed:
            start, end = (
                pd.to_datetime(found[name], unit="ns", utc=subject.zone is not None)
                for name in ("group_start", "group_end")
            )
        summaries = [
            describe(finding, subject, profile) + self._name_event(finding, asset)
            for finding, asset in zip(found, assets, strict=True)
        ]
        columns = (
            start,
            end,
            assets,
            np.array([*subject.names, ""], object)[found["signal"]],
            np.array([kind.name.lower() for kind in Kind], object)[found["kind"]],
            np.array([float(f"{s:.3g}") for s in ranking.measure_severity(found, profile)]),
            np.array(summaries, object),
        )
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))

    def _name_event(self, finding: np.void, asset: str) -> str:
        """Returns the words on the logged event that a single finding overlaps, if any."""
        events = self._events
        if events is None or finding["count"] > 1 or finding["start"] == NO_TIME:
            return ""
        during = (events.starts <= finding["end"]) & (events.ends >= finding["start"])
        for event in np.flatnonzero(during):
            if not asset or events.assets[event] in ("", asset):
                what = events.descriptions[event]
                return f" (logged: {what})" if what else " (logged)"
        return ""


def _rows_within(cells: int, signals: int, fewest: int, most: int) -> int:
    return int(np.clip(cells // max(signals, 1), fewest, most))


def _plot_weights(rows: Rows, profile: Profile) -> Float64[np.ndarray, " rows"]:
    """Favours the rows in and around alarms, and among those the largest deviations."""
    weights = np.where((rows.decision == Decision.ANOMALOUS) | rows.changed, 1.0, 0.01)
    blamed = np.flatnonzero((rows.decision == Decision.ANOMALOUS) & (rows.cause != NO_SIGNAL))
    at = blamed, rows.cause[blamed]
    size = np.abs(rows.values[at] - rows.expected[at]) / profile.spread[at[1]]
    weights[blamed] += np.nan_to_num(size).clip(0, 10)
    return maximum_filter1d(weights, 2 * CONTEXT_ROWS + 1)
