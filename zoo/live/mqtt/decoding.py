"""Makes rows of MQTT messages, which hold either a row each or one value each."""

from collections.abc import Collection
from typing import Any

from zoo.data.table import SignalTable
from zoo.errors import warn
from zoo.live.mqtt.inbox import Message
from zoo.live.mqtt.topics import wild_levels
from zoo.live.mqtt.values import Values, bare_record
from zoo.live.protocols import Skip
from zoo.readers.tables.incremental.assembly import Assembler
from zoo.readers.tables.incremental.json_rows import JsonRows
from zoo.readers.tables.incremental.message_clock import time_keys
from zoo.readers.tables.incremental.records import (
    BadMessageError,
    Record,
    clean_text,
    records_of,
    text_of,
)
from zoo.readers.tables.options import TableOptions
from zoo.utils.text import find_name, quote

TOPIC = "topic"  # As --asset_column, it takes the asset from the topic.


class Decoder:
    """The first message that gives a row, or the first values that do, settle which kind it is."""

    def __init__(
        self,
        options: TableOptions,
        signals: tuple[str, ...] | None,
        skip: Skip,
        source: str,
        pattern: str,
        settle: float,
        own_topics: Collection[str] = (),
    ) -> None:
        self._options, self._skip, self._source = options, skip, source
        self._pattern, self._own_topics = pattern, own_topics
        self._given = signals or options.signals
        self._rows = JsonRows(options, signals, skip, source)
        self.assembler = Assembler(options, signals, skip, source, settle=settle)
        self._values = Values(options, self.assembler)
        self._kind: str | None = None
        self._value_topics: list[str] = []  # two at most
        self._row_topics: set[str] = set()

    def state(self) -> dict[str, Any]:
        if self._kind == "rows":
            return {"kind": "rows", "rows": self._rows.state()}
        return {
            "kind": self._kind,
            "topics": list(self._value_topics),
            "clock": self._values.state(),
            "assembler": self.assembler.state(),
        }

    def restore(self, state: dict[str, Any] | None) -> None:
        self._kind = state["kind"] if state else None
        if state and self._kind == "rows":
            self._rows.restore(state["rows"])
        elif state:
            self._value_topics = list(state["topics"])
            self._values.restore(state["clock"])
            self.assembler.restore(state["assembler"])

    def decode(self, messages: list[Message]) -> SignalTable | None:
        rows: list[tuple[Record, int]] = []
        for message in messages:
            try:
                self._read(message, rows)
            except BadMessageError as error:
                self._skip("bad", f"{self._source}, topic {quote(message.topic)}: {error}")
        if rows and (table := self._rows.table(*zip(*rows, strict=True))) is not None:
            if self._kind is None and self._value_topics:
                self._skip("bad", f"{self._source}: single values are left out, as rows have come")
            self._kind = "rows"
            return table
        if self._kind == "rows" or (table := self.assembler.take()) is None:
            return None
        self._kind = "values"
        return table

    def _read(self, message: Message, rows: list[tuple[Record, int]]) -> None:
        if not (text := text_of(message.payload)):
            if message.payload:
                raise BadMessageError("a message is blank")
            return  # It clears a retained message.
        is_bare = not text.startswith(("{", "["))
        if is_bare and self._kind == "rows":
            raise BadMessageError(f"{quote(text)} is no JSON object")
        levels = wild_levels(self._pattern, message.topic)
        for record in [bare_record(text, self._options)] if is_bare else records_of(text):
            if message.topic in self._own_topics and _is_verdict(record):
                continue
            tags = {} if self._kind == "rows" else self._tags(record, message.topic, levels)
            is_value = self._kind != "rows" and self._is_value(record, tags, bool(rows))
            if self._options.asset_column == TOPIC:
                record.setdefault(
                    TOPIC, "/".join(levels[:1] if is_value else levels) or message.topic
                )
            if is_value:
                self._values.add(record, tags, None if message.is_retained else message.arrival)
                self._value_topics = list(dict.fromkeys([*self._value_topics, message.topic]))[:2]
            elif is_bare:
                raise BadMessageError(f"{quote(text)} is no JSON object")
            elif message.is_retained and not time_keys(record, self._options):
                self._skip("late", f"{self._source}: a retained row has no time to tell its age")
            else:
                rows.append((record, message.arrival))
                self._note_row_topic(message.topic)

    def _tags(self, record: Record, topic: str, levels: list[str]) -> dict[str, Any]:
        named = levels[1:] if self._options.asset_column == TOPIC else levels
        stem = "/".join(named) or topic.rpartition("/")[2] or topic
        return self._values.tags(record, clean_text(topic if topic in self._given else stem))

    def _is_value(self, record: Record, tags: dict[str, Any], follows_row: bool) -> bool:
        """One stray number, such as a device's `1` for online, must not rule rows out."""
        if self._kind == "values":
            return True
        if self._given and any(find_name(self._given, tag) is not None for tag in tags):
            return True
        if follows_row or any(find_name(self._given, key) is not None for key in record):
            return False
        return self._values.value_key(record) is not None or len(self._value_topics) > 1

    def _note_row_topic(self, topic: str) -> None:
        if len(self._row_topics) < 2 and not self._options.asset_column:
            self._row_topics.add(topic)
            if len(self._row_topics) == 2:
                warn(
                    f"{self._source}: rows of several topics are taken as one asset's; give "
                    "--asset_column=topic for a fleet, or --signals=TOPIC.KEY,... to join them."
                )


def _is_verdict(record: Record) -> bool:
    """Told by its content too, since one broker has many addresses, and two may share a topic."""
    return {"score", "decision"} <= record.keys() or {"kind", "state"} <= record.keys()
