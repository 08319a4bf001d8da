"""Parses the changes of subscribed values, as an OPC UA server reports them, into rows."""

from collections.abc import Sequence
from typing import NamedTuple

from zoo.data.table import SignalTable, concatenate_tables
from zoo.readers.tables.incremental.assembly import RowAssembler
from zoo.readers.tables.incremental.context import ParseContext
from zoo.readers.tables.incremental.message_clock import is_far_ahead
from zoo.readers.tables.incremental.records import BadMessageError, parse_number
from zoo.readers.tables.incremental.scans import Sample
from zoo.utils.files import JsonDict
from zoo.utils.text import quote


class Change(NamedTuple):
    """A new value of one tag. Times are in nanoseconds since 1970, in UTC.

    Attributes:
      tag: The signal's name.
      cell: The value as it was reported, or None if its quality is not good.
      source_time: When the device measured it, if that is known.
      receipt_time: When the server, or else this process, received it.
      is_initial: Whether this is the value that the tag had when the subscription began.
    """

    tag: str
    cell: object
    source_time: int | None
    receipt_time: int
    is_initial: bool


class ChangeParser:
    """Parses a source that reports by exception: each value holds until the next change."""

    def __init__(self, context: ParseContext, saved: JsonDict | None = None) -> None:
        """Makes a parser, which continues from `saved` if that is a result of `to_json`."""
        self._context = context
        self._assembler = RowAssembler(context, saved, reports_changes=True)
        self._latest_time: int | None = None

    def to_json(self) -> JsonDict:
        """Returns the state from which a new parser continues."""
        return self._assembler.to_json()

    def parse(self, changes: Sequence[Change]) -> SignalTable | None:
        """Returns the rows that are now complete, or None.

        Args:
          changes: In order of arrival. Call this even with none, since a timeout ends a row.
        """
        tables = []
        if changes and changes[0].is_initial:  # All that is buffered precedes a new subscription.
            tables.append(self._assembler.pop_rows(flush=True))
        for change in changes:
            self._add(change)
        parts = [table for table in (*tables, self._assembler.pop_rows()) if table is not None]
        return concatenate_tables(parts) if parts else None

    def _add(self, change: Change) -> None:
        tag, cell, time, receipt_time, is_initial = change
        try:
            value = parse_number(cell, self._context.options.decimal)
        except BadMessageError:
            value = None
        if value is None and cell is not None:
            self._context.report("bad", f"{quote(tag)} holds {quote(cell)}, which is no number")
        if time is None:  # A failed device has no clock, and the server's may differ from it.
            time = self._latest_time if value is None else receipt_time
        if is_initial or time is None:
            self._assembler.hold(tag, value)
        elif is_far_ahead(time, self._latest_time):
            self._context.report("bad", f"a time of {quote(tag)} lies over a day in the future")
        else:
            self._latest_time = max(time, self._latest_time or time)
            self._assembler.add([Sample(tag, time, value)])
