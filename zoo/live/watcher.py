"""Scores and learns samples, and keeps the output files consistent with the model after a crash.

A checkpoint saves the model together with a ledger: where scores.csv and alarms.csv ended, and the
position in the source. A restart cuts the files back to that point and scores the same samples
again, from the journal if they were live and otherwise from the source.
"""

import dataclasses
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from zoo import saving
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.episodes import Delays
from zoo.errors import InputError
from zoo.inference import FrameStream, Stream, make_stream
from zoo.inference.alarm_frames import AlarmFrameCollector
from zoo.live import alarms, journal, order
from zoo.live.csv_log import CsvLog
from zoo.live.protocols import Publisher
from zoo.model import Model
from zoo.readers.events import Events
from zoo.readers.tables import TableOptions
from zoo.report.outputs import OutputCollector, prepare_chunk
from zoo.utils.files import JsonDict

_FIRST_JOURNAL = "first"  # The journal's name until the first sample has given a model to save.
_MAX_JOURNAL_BYTES = 32 << 20


@dataclasses.dataclass(frozen=True)
class WatchConfig:
    """The settings of a watch.

    Attributes:
      out: The folder for scores.csv and the other outputs.
      model_folder: Where to keep the model and the journal; None keeps no state. The caller holds
        its lock.
      create_model: Makes a model for the first data, if none is saved.
      delays: The on and off delays of alarms.
      title: The report's title; None for no report.
      checkpoint_seconds: The time between checkpoints.
      options: How to read the frames in the journal again.
      unit: The unit of those frames.
      metadata: Further entries for the ledger.
      events: A log of known events, whose rows are scored but not learned.
    """

    out: Path
    model_folder: Path | None
    create_model: Callable[[Data], Model]
    delays: Delays
    title: str | None = None
    checkpoint_seconds: float = 30.0
    options: TableOptions = dataclasses.field(default_factory=TableOptions)
    unit: str = ""
    metadata: JsonDict = dataclasses.field(default_factory=dict)
    events: Events | None = None


class Watcher:
    """The state of a running watch, which `watch_feed` or `watch_file` drives.

    Attributes:
      config: The settings.
      stream: The model at work; None until there is one.
      scores: The file scores.csv.
      alarms: The file alarms.csv.
      tracker: The state of the fault alarms.
      source: The name of the source that `position` refers to.
      position: From this, the source continues.
      watermarks: The last samples that were scored.
      recovered: The rows that were scored again from the journal, with their scores.
      silent_since: When the feed fell silent, in ISO 8601, while the alarm for that is on.
      has_changed: Whether anything has happened since the last checkpoint.
    """

    def __init__(
        self,
        config: WatchConfig,
        saved: Model | None,
        publishers: Sequence[Publisher],
        is_live: bool,
    ) -> None:
        """Recovers from the last run: rolls the files back, and replays the journal.

        Args:
          config: The settings.
          saved: The model in `config.model_folder`, if there is one.
          publishers: They must be open already.
          is_live: Whether the source cannot be read again. Another run's output files are then
            renamed rather than replaced.
        """
        ledger = (saving.read_ledger(config.model_folder) if config.model_folder else None) or {}
        self.config, self._publishers = config, publishers
        self.stream: Stream | None = self._make_stream(saved) if saved else None
        self.scores = CsvLog(config.out / "scores.csv", ledger.get("scores"), is_live)
        # A header alone matches any run's alarms.csv, so the scores beside it say whose it is.
        is_same_run = self.scores.is_resumed or self.scores.is_at_marked_path
        mark = ledger.get("alarms") if is_same_run else None
        self.alarms = CsvLog(config.out / "alarms.csv", mark, is_live)
        self.recovered: list[tuple[SignalTable, pd.DataFrame]] = []
        self.tracker = alarms.AlarmTracker(config.delays, ledger.get("episodes"))
        self.source, self.position = ledger.get("source"), ledger.get("position")
        self.watermarks: order.Watermarks = ledger.get("latest", {})
        self.silent_since: str | None = ledger.get("silent_since")
        self._saved_at, self._are_columns_checked, self.has_changed = time.monotonic(), False, False
        self._journal: journal.Journal | None = None
        if config.model_folder and (ledger or not saved):
            name = Path(ledger.get("journal", _FIRST_JOURNAL)).name
            self._journal = journal.Journal(config.model_folder / saving.JOURNALS / name)
            self._recover(self._journal)

    @property
    def preprocessing(self) -> object:
        """The model's preprocessing, or None until there is a model."""
        return self.stream and self.stream.preprocessing

    def make_collector(self) -> OutputCollector:
        """Returns an empty collector for the report and the metrics. There must be a model."""
        assert self.stream is not None
        config = self.config
        return OutputCollector(self.stream, config.title, config.events, config.delays)

    def restart_stream(self) -> None:
        """Continues with the same model, but drops what the stream has collected for a report."""
        self.stream = self.stream and self._make_stream(self.stream.to_model())

    def switch_source(self, source: str) -> None:
        """Drops the position if it is in another source, and the history unless scores go on."""
        if source != self.source:
            self.source, self.position = source, None
            if not self.scores.is_resumed:
                self.reset_history()
            self._write_journal({"source": source, "position": None})

    def reset_history(self) -> None:
        """Clears the watermarks and alarms, for samples that do not follow those in scores.csv."""
        self.watermarks, self.silent_since = {}, None
        self.tracker = alarms.AlarmTracker(self.config.delays)

    def publish_active_alarms(self) -> None:
        """Tells the publishers which alarms are on as the watch begins."""
        for publisher in self._publishers:
            publisher.send_active_alarms(self.tracker.alarming_assets, bool(self.silent_since))

    def prepare(self, data: Data) -> Data:
        """Returns samples as the model takes them. The first call makes a model if there is none.

        Raises:
          InputError: The samples do not suit the model or the delays. Nothing has been written.
        """
        if data.times is None and any(delay.ticks_per_second for delay in self.config.delays):
            raise InputError(f"{data.source} has no times: give --on_delay and --off_delay in rows")
        self.stream = self.stream or self._make_stream(self.config.create_model(data))
        return prepare_chunk(self.stream, data, self.config.events)

    def write_ahead(self, data: Data | None, position: JsonDict | None) -> None:
        """Writes live samples, and the feed's position after them, to the journal on disk."""
        if data is not None and self._journal and self._journal.path.name == _FIRST_JOURNAL:
            self.checkpoint()  # Replaying samples takes a saved model.
        entry = journal.diff_position(self.position, position)
        if data is not None and self._journal:
            entry["data"] = journal.encode_data(data)
        if entry:
            self._write_journal(entry)
            self.position, self.has_changed = position, True

    def process(self, data: Data) -> pd.DataFrame:
        """Scores and learns prepared samples. Writes, publishes and returns their scores."""
        table, events = self._score(data)
        self._publish(table, events)
        return table

    def add_event(self, event: JsonDict) -> None:
        """Writes and publishes an alarm event that no sample causes, such as silence."""
        self._write_journal({"event": event})
        self._publish(None, self._write_events([event]))

    def checkpoint_if_due(self) -> None:
        """Saves a checkpoint if it is time, the journal is long, or an output file was archived."""
        is_long = self._journal is not None and self._journal.size > _MAX_JOURNAL_BYTES
        is_time = time.monotonic() - self._saved_at >= self.config.checkpoint_seconds
        # Without a checkpoint, a restart would write archived rows into the new file again.
        is_archived = self.scores.has_shrunk() or self.alarms.has_shrunk()
        if self.has_changed and (is_time or is_long or is_archived):
            self.checkpoint()

    def checkpoint(self) -> None:
        """Saves the model and its ledger atomically, and starts an empty journal."""
        if not (folder := self.config.model_folder) or self.stream is None:
            return
        name = uuid.uuid4().hex[:12]
        ledger = self.config.metadata | {
            "source": self.source,
            "position": self.position,
            "journal": name,
            "scores": self.scores.mark(),
            "alarms": self.alarms.mark(),
            "episodes": self.tracker.to_json(),
            "latest": self.watermarks,
            "silent_since": self.silent_since,
        }
        saving.save_with_ledger(self.stream.to_model(), folder, ledger)
        for old in (folder / saving.JOURNALS).glob("*"):
            old.unlink()
        self._journal = journal.Journal(folder / saving.JOURNALS / name)
        self._saved_at, self.has_changed = time.monotonic(), False

    def _make_stream(self, model: Model) -> Stream:
        stream = make_stream(model, learn=True)
        if isinstance(stream, FrameStream):
            stream.alarm_frames = AlarmFrameCollector(self.config.delays)
        return stream

    def _recover(self, old_journal: journal.Journal) -> None:
        unsent: list[JsonDict] = []
        for entry in old_journal.replay():
            self.has_changed = True
            self.source = entry.get("source", self.source)
            self.position = journal.patch_position(self.position, entry)
            if "data" in entry:
                data = journal.decode_data(entry["data"], self.config.options, self.config.unit)
                data = data if self.config.events is None else self.config.events.mark(data)
                table, events = self._score(data)
                unsent += events
                self.recovered += [(data, table)] if isinstance(data, SignalTable) else []
            unsent += self._write_events([entry["event"]] if "event" in entry else [])
            if entry.get("sent"):
                unsent = []
        self._publish(None, unsent)
        if self.has_changed:
            self.checkpoint()
            self.restart_stream()

    def _score(self, data: Data) -> tuple[pd.DataFrame, list[JsonDict]]:
        assert self.stream is not None
        table = self.stream.table(data)
        if not self._are_columns_checked:
            for publisher in self._publishers:
                publisher.check_columns(list(table.columns))
            self._are_columns_checked = True
        self.scores.append(table)
        self.watermarks, self.has_changed = order.advance_watermarks(self.watermarks, data), True
        return table, self._write_events(self.tracker.add(table))

    def _write_events(self, events: list[JsonDict]) -> list[JsonDict]:
        # alarms.csv gets its header as soon as there are scores, even with no event.
        if events or (self.scores.columns and not self.alarms.columns):
            table = pd.DataFrame(events, columns=alarms.COLUMNS, dtype=object)
            self.alarms.append(table.astype({"row": "Int64", "score": float}))
            self.has_changed = True
        for event in events:
            if event["kind"] == "silence":
                self.silent_since = event["since"] if event["state"] == "on" else None
        return events

    def _publish(self, table: pd.DataFrame | None, events: list[JsonDict]) -> None:
        for publisher in self._publishers:
            if table is not None:
                publisher.send_rows(table)
            for event in events:
                publisher.send_event(event)
        if events and self._journal and self._journal.size:
            self._journal.write({"sent": True}, sync=False)

    def _write_journal(self, entry: JsonDict) -> None:
        if self._journal:
            self._journal.write(entry)
