"""Parses a table that arrives a piece at a time, and skips the pieces that cannot be read.

There is one parser for each kind of input:

- `TextParser` takes the bytes of a growing file or a pipe: delimited text, or JSON Lines.
- `MessageParser` takes messages on topics, as from MQTT.
- `ChangeParser` takes the changes of subscribed values, as from OPC UA.

All are used alike. A parser is made from a `ParseContext`. Its `parse` method takes the next input
and returns the rows that are now complete. Its `to_json` method returns all that it has inferred
or buffered, from which a new parser continues after a restart. Journals and saved models hold that
JSON, so its keys must not change. No parser does any I/O.

Behind them, `delimited` runs the whole-file reader's steps on a few lines at a time, `json_rows`
parses records that hold a row each, and `values` those that hold one value each. `assembly` and
`scans` align single values into rows. `records` and `message_clock` parse the cells of a message.
"""

from zoo.readers.tables.incremental.assembly import SETTLING_SECONDS
from zoo.readers.tables.incremental.changes import Change, ChangeParser
from zoo.readers.tables.incremental.context import ParseContext, Skip
from zoo.readers.tables.incremental.messages import Message, MessageParser
from zoo.readers.tables.incremental.records import MAX_MESSAGE_BYTES, clean_text
from zoo.readers.tables.incremental.text import BLOCK_BYTES, TextParser, is_plain_text

__all__ = [
    "BLOCK_BYTES",
    "MAX_MESSAGE_BYTES",
    "SETTLING_SECONDS",
    "Change",
    "ChangeParser",
    "Message",
    "MessageParser",
    "ParseContext",
    "Skip",
    "TextParser",
    "clean_text",
    "is_plain_text",
]
