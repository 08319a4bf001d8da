"""Collects findings from data and its scores, chunk by chunk or from one whole table."""

import copy
import os
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from zoo.data.assets import AssetIndex
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.nanoseconds import NO_TIME
from zoo.detector import Decision
from zoo.errors import InputError
from zoo.findings import intervals, ranking
from zoo.findings.classification import Kind, fill_expected
from zoo.findings.profile import Profile
from zoo.findings.rows import NO_SIGNAL, ReservoirSample, RowHistory, ScoredRows, get_assets
from zoo.findings.sentences import Schema, describe_finding
from zoo.readers.events import Events, read_events
from zoo.readers.tables import TableOptions, read_table

COLUMNS = ("start", "end", "asset", "signal", "kind", "severity", "summary")
"""The columns of findings.csv."""

CONTEXT_ROWS = 36
"""This many rows on either side of an alarm are as likely to be kept for its chart as it is."""

_MAX_INTERVALS = 4096
_MAX_BUFFERED_CHUNKS = 256


class Findings(NamedTuple):
    """The findings so far, and what a report needs to chart them.

    Attributes:
      table: The contents of findings.csv.
      intervals: The interval, or group of intervals, behind each row of `table`.
      schema: The names and units of the signals, and the kind of time.
      profile: The statistics of the signals.
      uniform_sample: A uniform sample of the rows.
      alarm_sample: A larger sample, mostly of alarms and their surroundings. None without `plots`.
    """

    table: pd.DataFrame
    intervals: intervals.Intervals
    schema: Schema
    profile: Profile
    uniform_sample: ScoredRows
    alarm_sample: ScoredRows | None


class FindingsCollector:
    """Finds the faults in scored samples, in memory that grows only with assets and signals.

    Samples are processed in blocks of a fixed size, so the size of the chunks changes nothing.

    Args:
      first: The first chunk. Only its columns are read; pass it to `add` too.
      events: A log of maintenance or stops. A finding during an event says so.
      plots: Whether to also keep the sample of rows that the report's charts need.
    """

    def __init__(self, first: Data, events: Events | None = None, plots: bool = False) -> None:
        names, units = ((), {}) if isinstance(first, ImageSet) else (first.names, first.units)
        timezone = None if first.times is None or first.times.tz is None else "UTC"
        self._schema = Schema(names, units, first.times is not None, timezone)
        self._events, self._assets, signals = events, AssetIndex(), len(names)
        self._block_rows, self._buffered_rows = _limit_rows(2**19, signals, 512, 32_768), 0
        self._buffer: list[ScoredRows] = []
        self._history, self._finder = RowHistory(signals), intervals.IntervalFinder()
        self._uniform_sample = ReservoirSample(_limit_rows(2**17, signals, 512, 8192))
        self._alarm_sample = ReservoirSample(_limit_rows(2**19, signals, 1024, 100_000))
        self._plots = plots
        self._intervals = self._groups = np.zeros(0, intervals.INTERVAL_DTYPE)

    def add(self, data: Data, table: pd.DataFrame) -> None:
        """Adds the next samples and their rows of scores.csv."""
        has_expected = any(f"{name}.expected" in table for name in self._schema.names)
        self._schema = self._schema._replace(has_expected=has_expected)
        names, start = get_assets(data), 0
        codes = np.zeros(len(data), int) if names is None else self._assets.group_rows(names).codes
        while start < len(data):
            part = slice(start, start + self._block_rows - self._buffered_rows)
            self._buffer.append(ScoredRows.from_table(data[part], table.iloc[part], codes[part]))
            self._buffered_rows += self._buffer[-1].size
            if self._buffered_rows == self._block_rows:
                self._process_buffer()
            elif len(self._buffer) > _MAX_BUFFERED_CHUNKS:
                self._buffer = [ScoredRows.concatenate(self._buffer)]
            start = part.stop

    @np.errstate(all="ignore")
    def result(self) -> Findings:
        """Returns the findings so far. It needs at least one sample, and more may follow."""
        state = self
        if self._buffer:  # A copy processes the partial block, so later blocks keep their bounds.
            state = copy.deepcopy(self)
            state._process_buffer()
        sample = state._uniform_sample.rows
        assert sample is not None
        profile = Profile.estimate(sample)
        ranked = ranking.rank_findings(state._intervals, state._groups, profile)
        table = self._build_table(ranked, profile)
        return Findings(table, ranked, self._schema, profile, sample, state._alarm_sample.rows)

    # Readings and scores may be infinite or overflow. Sizes are clipped, and NaN means unknown.
    @np.errstate(all="ignore")
    def _process_buffer(self) -> None:
        rows = self._history.complete(fill_expected(ScoredRows.concatenate(self._buffer)))
        self._buffer, self._buffered_rows = [], 0
        profile = Profile.estimate(self._uniform_sample.add(rows))
        found = intervals.sort_intervals(self._intervals, self._finder.find(rows, profile))
        self._intervals = intervals.merge_intervals(found)
        if self._plots:
            self._alarm_sample.add(rows, _compute_sample_weights(rows, profile))

        # The latest interval of each key may yet grow. Of the rest, the least severe are grouped.
        ended = np.flatnonzero(np.roll(intervals.has_same_key(self._intervals), -1))
        if len(ended) > _MAX_INTERVALS:
            severity = ranking.measure_severity(self._intervals[ended], profile)
            minor = ended[np.argsort(severity, kind="stable")[: -_MAX_INTERVALS // 2]]
            self._groups = ranking.add_to_groups(self._groups, self._intervals[minor], profile)
            self._intervals = np.delete(self._intervals, minor)

    def _build_table(self, ranked: intervals.Intervals, profile: Profile) -> pd.DataFrame:
        schema = self._schema
        assets = np.array(list(self._assets) or [""], object)[ranked["asset"]]
        start, end = ranked["group_first_row"], ranked["group_last_row"]
        if schema.has_times:
            start = pd.to_datetime(ranked["group_start"], unit="ns", utc=bool(schema.timezone))
            end = pd.to_datetime(ranked["group_end"], unit="ns", utc=bool(schema.timezone))
        signals = np.array([*schema.names, ""], object)[ranked["signal"]]
        kinds = np.array([kind.name.lower() for kind in Kind], object)[ranked["kind"]]
        severities = ranking.measure_severity(ranked, profile)
        severities = np.array([float(f"{severity:.3g}") for severity in severities])
        summaries = [
            describe_finding(finding, schema, profile) + self._describe_event(finding, asset)
            for finding, asset in zip(ranked, assets, strict=True)
        ]
        columns = start, end, assets, signals, kinds, severities, np.array(summaries, object)
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))

    def _describe_event(self, finding: np.void, asset: str) -> str:
        """Names the logged event that a single finding overlaps, if there is one."""
        events = self._events
        if events is None or finding["count"] > 1 or finding["start"] == NO_TIME:
            return ""
        overlaps = (events.starts <= finding["end"]) & (events.ends >= finding["start"])
        for event in np.flatnonzero(overlaps):
            if not asset or events.assets[event] in ("", asset):
                description = events.descriptions[event]
                return f" (logged: {description})" if description else " (logged)"
        return ""


def _limit_rows(max_cells: int, signals: int, min_rows: int, max_rows: int) -> int:
    return int(np.clip(max_cells // max(signals, 1), min_rows, max_rows))


def _compute_sample_weights(rows: ScoredRows, profile: Profile) -> np.ndarray:
    """Favours the rows in and around alarms, and among those the largest deviations."""
    is_alarm = rows.decision == Decision.ANOMALOUS
    weights = np.where(is_alarm | rows.change_point, 1.0, 0.01)
    with_cause = np.flatnonzero(is_alarm & (rows.cause != NO_SIGNAL))
    at = with_cause, rows.cause[with_cause]
    size = np.abs(rows.values[at] - rows.expected[at]) / profile.std[at[1]]
    weights[with_cause] += np.nan_to_num(size).clip(0, 10)
    return maximum_filter1d(weights, 2 * CONTEXT_ROWS + 1)


def list_findings(
    data: Data | pd.DataFrame | np.ndarray | str | os.PathLike[str],
    table: pd.DataFrame,
    events: Events | pd.DataFrame | str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Lists what the alarms in a table of scores amount to, as findings.csv does.

    Args:
      data: The samples that were scored: the result of `zoo.read`, or a table that it takes. A
        fleet whose asset column is not named `asset` must be read first.
      table: Their scores, from `score`, `watch` or `scan`.
      events: A log of maintenance or stops, as a file or a DataFrame. A finding during an event
        says so.

    Returns:
      One row per finding, the most severe first, with the columns `start`, `end`, `asset`,
      `signal`, `kind`, `severity` and `summary`.

    Raises:
      InputError: If `table` is not the scores of `data`.

    Example:
      >>> import pandas as pd, zoo
      >>> data = pd.DataFrame({"Power [kW]": [900.0, 910.0, 0.0, 0.0, 905.0]})
      >>> table = pd.DataFrame({"score": [0, 0, 9, 9, 0], "Power [kW].expected": 900.0})
      >>> table["decision"] = ["normal", "normal", "anomalous", "anomalous", "normal"]
      >>> table["root_cause"] = ["", "", "Power [kW]", "Power [kW]", ""]
      >>> zoo.list_findings(data, table).summary[0]
      'Power was 900 kW below expected for 2 rows'
    """
    is_scores = isinstance(table, pd.DataFrame) and {"score", "decision"} <= set(table.columns)
    if not (is_scores and table["decision"].isin([d.name.lower() for d in Decision]).all()):
        raise InputError("findings need a table with `score` and `decision`, as zoo.score gives")
    if not isinstance(data, Data):
        has_assets = "asset" in table and "asset" in getattr(data, "columns", ())
        data = read_table(data, TableOptions(asset_column="asset" if has_assets else None))
    if "asset" in table and getattr(data, "assets", None) is None:
        raise InputError("the scores are a fleet's: give zoo.read(data, asset_column=...) as data")
    if len(data) != len(table):
        raise InputError(
            f"{data.source} has {len(data):,} rows, and the scores {len(table):,}: "
            "give the data that was judged"
        )
    if not len(data):
        return pd.DataFrame(columns=COLUMNS)
    log = None if events is None else read_events(events)
    collector = FindingsCollector(data, log)
    collector.add(data if log is None else log.mark(data), table)
    return collector.result().table
