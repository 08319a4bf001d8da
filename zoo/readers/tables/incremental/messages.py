"""Parses messages on topics, which hold either one row each or one value each."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from zoo.data.table import SignalTable
from zoo.errors import warn
from zoo.readers.tables.columns.vocabulary import looks_like_status
from zoo.readers.tables.incremental import records
from zoo.readers.tables.incremental.assembly import SETTLING_SECONDS, RowAssembler
from zoo.readers.tables.incremental.context import ParseContext
from zoo.readers.tables.incremental.json_rows import JsonRowParser
from zoo.readers.tables.incremental.message_clock import MessageClock, find_time_keys
from zoo.readers.tables.incremental.records import BadMessageError, Record
from zoo.readers.tables.incremental.values import ValueParser
from zoo.utils.files import JsonDict
from zoo.utils.text import find_name, quote

_TOPIC = "topic"  # --asset_column=topic takes the asset's name from the topic.


class Message(NamedTuple):
    """One message from a broker.

    Attributes:
      topic: Its levels, joined by slashes.
      payload: A JSON object, an array of objects, or a bare value, in UTF-8.
      arrival: When it was received, in nanoseconds since 1970.
      is_retained: Whether the broker sent it on subscribing, so that it may be of any age.
    """

    topic: str
    payload: bytes
    arrival: int
    is_retained: bool = False


class MessageParser:
    """Parses messages into rows. The first row decides whether messages hold rows or values."""

    def __init__(
        self,
        context: ParseContext,
        saved: JsonDict | None,
        topic_filter: str,
        settle: float = SETTLING_SECONDS,
        output_topics: Collection[str] = (),
    ) -> None:
        """Makes a parser.

        Args:
          context: The source's settings.
          saved: The result of `to_json`, to continue from.
          topic_filter: The subscription. What its wildcards match names the signals and assets.
          settle: Seconds to wait for further topics before the signals are fixed.
          output_topics: Where this watch publishes. Scores and alarms found there are ignored.
        """
        self._context, self._options, self._given = context, context.options, context.given_signals
        self._topic_filter, self._output_topics, saved = topic_filter, output_topics, saved or {}
        self._kind: str | None = saved.get("kind")  # It becomes "rows" or "values".
        self._rows = JsonRowParser(context, saved.get("rows"))
        self._assembler = RowAssembler(context, saved.get("assembler"), settle)
        clock = MessageClock(**saved.get("clock", {}))
        self._values = ValueParser(context.options, self._assembler, clock)
        # These keep two topics at most, which is enough to know that there are several.
        self._value_topics: list[str] = saved.get("topics", [])
        self._row_topics: set[str] = set()

    def to_json(self) -> JsonDict:
        """Returns the state from which a new parser continues."""
        if self._kind == "rows":
            return {"kind": "rows", "rows": self._rows.to_json()}
        return {
            "kind": self._kind,
            "topics": self._value_topics,
            "clock": self._values.clock._asdict(),
            "assembler": self._assembler.to_json(),
        }

    def reset_timeouts(self) -> None:
        """Keeps incomplete rows open for longer, because the broker has been unreachable."""
        self._assembler.reset_timeouts()

    def parse(self, messages: Iterable[Message]) -> SignalTable | None:
        """Returns the rows that are now complete, or None.

        Args:
          messages: In order of arrival. Call this even with none, since a timeout ends a row.
        """
        rows: list[tuple[Record, int]] = []
        for message in messages:
            try:
                self._route(message, rows)
            except BadMessageError as error:
                place = f"{self._context.source}, topic {quote(message.topic)}"
                self._context.skip("bad", f"{place}: {error}")
        if rows and (table := self._rows.parse(*zip(*rows, strict=True))) is not None:
            if self._kind is None and self._value_topics:
                self._context.report("bad", "single values are left out, as rows have come")
            self._kind = "rows"
            return table
        if self._kind == "rows" or (table := self._assembler.pop_rows()) is None:
            return None
        self._kind = "values"
        return table

    def _route(self, message: Message, rows: list[tuple[Record, int]]) -> None:
        """Passes a message's values to the assembler, or appends its records to `rows`."""
        topic, payload, arrival, is_retained = message
        if not payload:  # An empty message only clears a retained one.
            return
        if not (text := records.decode_payload(payload)):
            raise BadMessageError("a message is blank")
        is_bare = not text.startswith(("{", "["))
        if is_bare and self._kind == "rows":
            raise BadMessageError(f"{quote(text)} is no JSON object")
        levels = _match_wildcards(self._topic_filter, topic)
        for record in [self._parse_bare_value(text)] if is_bare else records.parse_records(text):
            if topic in self._output_topics and _is_watch_output(record):
                continue
            cells = {} if self._kind == "rows" else self._extract_cells(record, topic, levels)
            is_value = self._is_value(record, cells, follows_row=bool(rows))
            if self._options.asset_column == _TOPIC:
                record.setdefault(_TOPIC, "/".join(levels[:1] if is_value else levels) or topic)
            if is_value:
                self._values.add(record, cells, None if is_retained else arrival)
                self._value_topics = list(dict.fromkeys([*self._value_topics, topic]))[:2]
            elif is_bare:
                raise BadMessageError(f"{quote(text)} is no JSON object")
            elif is_retained and not find_time_keys(record, self._options):
                self._context.report("late", "a retained row has no time to tell its age")
            else:
                rows.append((record, arrival))
                self._warn_if_second_topic(topic)

    def _parse_bare_value(self, text: str) -> Record:
        cell = text.strip('"')
        is_number = records.parse_number(cell, self._options.decimal) is not None
        if not (is_number or looks_like_status(cell)):
            raise BadMessageError(f"{quote(text)} is neither a number nor a JSON object")
        return {"value": cell}

    def _extract_cells(self, record: Record, topic: str, levels: list[str]) -> Record:
        tag_levels = levels[1:] if self._options.asset_column == _TOPIC else levels
        name = "/".join(tag_levels) or topic.rpartition("/")[2] or topic
        name = records.clean_text(topic if topic in self._given else name)
        return self._values.extract_cells(record, name)

    def _is_value(self, record: Record, cells: Record, follows_row: bool) -> bool:
        if self._kind:
            return self._kind == "values"
        if any(find_name(self._given, tag) is not None for tag in cells):
            return True
        # One stray number, such as a device's `1` for online, must not rule rows out.
        if follows_row or any(find_name(self._given, key) is not None for key in record):
            return False
        return self._values.find_value_key(record) is not None or len(self._value_topics) > 1

    def _warn_if_second_topic(self, topic: str) -> None:
        if len(self._row_topics) < 2 and not self._options.asset_column:
            self._row_topics.add(topic)
            if len(self._row_topics) == 2:
                warn(
                    f"{self._context.source}: rows of several topics are taken as one asset's; "
                    "give --asset_column=topic for a fleet, or --signals=TOPIC.KEY,... to join "
                    "them."
                )


def _match_wildcards(topic_filter: str, topic: str) -> list[str]:
    """Returns the levels of `topic` that the filter's wildcards match."""
    patterns, levels = topic_filter.split("/"), topic.split("/")
    if patterns[0] == "$share":
        patterns = patterns[2:]
    matched = [level for level, pattern in zip(levels, patterns, strict=False) if pattern == "+"]
    return matched + levels[len(patterns) - 1 :] if patterns[-1:] == ["#"] else matched


def _is_watch_output(record: Record) -> bool:
    # The topic alone cannot tell: one broker has many addresses, and two may use the same topic.
    return {"score", "decision"} <= record.keys() or {"kind", "state"} <= record.keys()
