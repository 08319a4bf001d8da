"""A model that learns as it judges, and keeps its files in step with it through any crash.

A checkpoint saves the model with a ledger: where scores.csv and alarms.csv ended, and where the
source stood. A restart cuts the files back to that, and judges the same samples again: from the
journal if they were live, else from the source.
"""

import dataclasses
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from zoo import saving
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.episodes import Delays
from zoo.errors import InputError
from zoo.inference import FrameStream, Stream, make_stream
from zoo.inference.alarm_frames import AlarmFrameCollector
from zoo.live import alarms, journal, order
from zoo.live.journal import Journal
from zoo.live.logs import CsvLog
from zoo.live.protocols import Publisher
from zoo.model import Model
from zoo.readers.events import Events
from zoo.readers.tables import TableOptions
from zoo.report.outputs import OutputCollector, prepare_chunk

_FIRST_JOURNAL = "first"  # of a feed that has given no sample yet, and so no model
_MOST_JOURNAL_BYTES = 32 << 20


@dataclasses.dataclass(frozen=True)
class WatchConfig:
    """What a watch was asked to do.

    Attributes:
      out: The folder for scores.csv and the rest.
      folder: The model's, whose lock the caller holds; None keeps no state.
      begin: Makes a model for the first data, if none is saved.
      delays: Of alarms.
      title: Of the report; None for no report.
      checkpoint_seconds: Between checkpoints.
      options: How frames in the journal are read again.
      unit: Likewise.
      notes: To keep in the ledger.
      events: A log, whose rows are not learned.
    """

    out: Path
    model_folder: Path | None
    create_model: Callable[[Data], Model]
    delays: Delays
    title: str | None = None
    checkpoint_seconds: float = 30.0
    options: TableOptions = dataclasses.field(default_factory=TableOptions)
    unit: str = ""
    metadata: dict[str, Any] = dataclasses.field(default_factory=dict)
    events: Events | None = None


class Watcher:
    """Recovers from the last run as it is made.

    Attributes:
      stream: None until there is a model.
      source: What `position` is of.
      position: JSON from which the source goes on.
      latest: The last samples that were judged.
      recovered: The rows that were judged again from the journal, with their scores.
      silent_since: Set while the alarm for a silent feed is on.
    """

    def __init__(
        self,
        setup: WatchConfig,
        saved: Model | None,
        publishers: Sequence[Publisher],
        is_live: bool,
    ) -> None:
        ledger = (saving.read_ledger(setup.model_folder) if setup.model_folder else None) or {}
        self.setup, self._publishers = setup, publishers
        self.stream: Stream | None = self._new_stream(saved) if saved else None
        self.scores = CsvLog(setup.out / "scores.csv", ledger.get("scores"), is_live)
        # A header alone matches any run's alarms, so they go by the scores beside them.
        is_here = self.scores.is_resumed or self.scores.is_at_marked_place
        mark = ledger.get("alarms") if is_here else None
        self.alarms = CsvLog(setup.out / "alarms.csv", mark, is_live)
        self.recovered: list[tuple[Data, pd.DataFrame]] = []
        self.episodes = alarms.AlarmTracker(setup.delays, ledger.get("episodes"))
        self.source, self.position = ledger.get("source"), ledger.get("position")
        self.latest: order.Latest = ledger.get("latest", {})
        self.silent_since: str | None = ledger.get("silent_since")
        self._saved_at, self._is_checked = time.monotonic(), False
        self._journal: Journal | None = None
        self.has_changed = False
        if setup.model_folder and (ledger or not saved):
            name = ledger.get("journal", _FIRST_JOURNAL)
            self._journal = Journal(setup.model_folder / saving.JOURNALS / Path(name).name)
            self._recover(self._journal)

    def _new_stream(self, model: Model) -> Stream:
        stream = make_stream(model, learn=True)
        if isinstance(stream, FrameStream):
            stream.alarm_frames = AlarmFrameCollector(self.setup.delays)
        return stream

    def new_summaries(self) -> OutputCollector:
        """Returns empty summaries for the samples that the stream judges."""
        assert self.stream is not None
        return OutputCollector(self.stream, self.setup.title, self.setup.events, self.setup.delays)

    def _recover(self, written: Journal) -> None:
        unsent: list[alarms.Event] = []
        for entry in written.entries():
            self.has_changed = True
            self.source = entry.get("source", self.source)
            self.position = journal.changed(self.position, entry)
            if "data" in entry:
                data = journal.decode(entry["data"], self.setup.options, self.setup.unit)
                data = data if self.setup.events is None else self.setup.events.mark(data)
                table, events = self._judge(data)
                unsent += events
                self.recovered += [(data, table)] if isinstance(data, SignalTable) else []
            unsent += self._record([entry["event"]] if "event" in entry else [])
            if entry.get("sent"):
                unsent = []
        self._publish(None, unsent)
        if self.has_changed:
            self.checkpoint()
            self.renew()

    def renew(self) -> None:
        """Goes on with a stream that has forgotten what it gathered for a report."""
        self.stream = self.stream and self._new_stream(self.stream.to_model())

    def turn_to(self, source: str) -> None:
        """Forgets the position in another source; and its times, unless scores.csv goes on."""
        if source != self.source:
            self.source, self.position = source, None
            if not self.scores.is_resumed:
                self.forget()
            self._note({"source": source, "position": None})

    def publish_standing(self) -> None:
        """Tells the publishers which alarms are on as the watch begins."""
        for publisher in self._publishers:
            publisher.send_standing(self.episodes.alarming_assets, bool(self.silent_since))

    def forget(self) -> None:
        """For samples that do not follow on from those in scores.csv."""
        self.latest, self.silent_since = {}, None
        self.episodes = alarms.AlarmTracker(self.setup.delays)

    def accept(self, data: Data) -> Data:
        """`data` as the model takes it. Raises before anything is written if it cannot."""
        if data.times is None and any(delay.ticks_per_second for delay in self.setup.delays):
            raise InputError(f"{data.source} has no times: give --on_delay and --off_delay in rows")
        self.stream = self.stream or self._new_stream(self.setup.create_model(data))
        return prepare_chunk(self.stream, data, self.setup.events)

    def write_ahead(self, data: Data | None, position: Any) -> None:
        """Makes live samples safe, and the feed's position after them."""
        if data is not None and self._journal and self._journal.path.name == _FIRST_JOURNAL:
            self.checkpoint()
        entry = journal.change(self.position, position)
        if data is not None and self._journal:
            entry["data"] = journal.encode(data)
        if entry:
            self._note(entry)
            self.position, self.has_changed = position, True

    def judge(self, data: Data) -> pd.DataFrame:
        """Judges and learns accepted samples, and writes and publishes the result."""
        table, events = self._judge(data)
        self._publish(table, events)
        return table

    def announce(self, event: alarms.Event) -> None:
        """Writes and publishes an event that no sample causes."""
        self._note({"event": event})
        self._publish(None, self._record([event]))

    def _judge(self, data: Data) -> tuple[pd.DataFrame, list[alarms.Event]]:
        assert self.stream is not None
        table = self.stream.table(data)
        if not self._is_checked:
            for publisher in self._publishers:
                publisher.check(list(table.columns))
            self._is_checked = True
        self.scores.append(table)
        self.latest, self.has_changed = order.advanced(self.latest, data), True
        return table, self._record(self.episodes.add(table))

    def _record(self, events: list[alarms.Event]) -> list[alarms.Event]:
        if events or (self.scores.columns and not self.alarms.columns):
            table = pd.DataFrame(events, columns=alarms.COLUMNS, dtype=object)
            self.alarms.append(table.astype({"row": "Int64", "score": float}))
            self.has_changed = True
        for event in events:
            if event["kind"] == "silence":
                self.silent_since = event["since"] if event["state"] == "on" else None
        return events

    def _publish(self, table: pd.DataFrame | None, events: list[alarms.Event]) -> None:
        for publisher in self._publishers:
            if table is not None:
                publisher.send_rows(table)
            for event in events:
                publisher.send_event(event)
        if events and self._journal and self._journal.bytes:
            self._journal.write({"sent": True}, sync=False)

    def _note(self, entry: dict[str, Any]) -> None:
        if self._journal:
            self._journal.write(entry)

    def checkpoint_if_due(self) -> None:
        is_long = self._journal is not None and self._journal.bytes > _MOST_JOURNAL_BYTES
        is_time = time.monotonic() - self._saved_at >= self.setup.checkpoint_seconds
        # Or a restart would write the rows since the last checkpoint into the new file too.
        is_archived = self.scores.has_shrunk() or self.alarms.has_shrunk()
        if self.has_changed and (is_time or is_long or is_archived):
            self.checkpoint()

    def checkpoint(self) -> None:
        if not (folder := self.setup.model_folder) or self.stream is None:
            return
        name = uuid.uuid4().hex[:12]
        ledger = self.setup.metadata | {
            "source": self.source,
            "position": self.position,
            "journal": name,
            "scores": self.scores.mark(),
            "alarms": self.alarms.mark(),
            "episodes": self.episodes.to_json(),
            "latest": self.latest,
            "silent_since": self.silent_since,
        }
        saving.save_with_ledger(self.stream.to_model(), folder, ledger)
        for old in (folder / saving.JOURNALS).glob("*"):
            old.unlink()
        self._journal = Journal(folder / saving.JOURNALS / name)
        self._saved_at, self.has_changed = time.monotonic(), False
