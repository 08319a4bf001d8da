"""The flags that say how data is read, and the functions that read it by those flags."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import IO, Any

from absl import flags
from tqdm import tqdm

import zoo
from zoo.cli.common_flags import Source, define_repeated, define_strings
from zoo.data.modality import Data
from zoo.data.signals.overrides import apply_overrides
from zoo.readers.events import Events, read_events
from zoo.readers.images import holds_images
from zoo.readers.tables import TableChunks, TableOptions, open_table

ReadChunks = Callable[[], Iterator[Data]]
"""A function that starts a new pass over the chunks of a source each time it is called."""

_LIST_FLAGS = {
    "signals": "Read only these columns as signals, such as flow,pressure.",
    "ignore": "Leave out these columns, such as comment,operator.",
    "good_quality": "The quality codes that mark a valid reading, such as 192,Good.",
    "missing": "The numbers that stand for a missing reading, such as -9999.",
}


def define_reading(values: flags.FlagValues, columns: bool = True) -> None:
    """Defines the readers' flags. Without `columns`, those for signals and pixels are left out."""
    if columns:
        for name, text in _LIST_FLAGS.items():
            flags.DEFINE_list(name, None, text, flag_values=values)
        define_strings(
            values,
            tag_column="In a table with one reading per row, the column of tag names.",
            asset_column="For a fleet, the column that names each row's turbine, pump or inverter.",
            unit="For 16-bit or floating-point images, the unit of the pixels, such as celsius.",
        )
    define_strings(
        values,
        time_column="The column of timestamps, if it is not found automatically.",
        label_column="The column that marks known faults: 0 is normal and 1 is a fault.",
        timezone="The time zone of timestamps that give none, such as Europe/Berlin.",
        decimal="The decimal mark: a point or a comma.",
        encoding="The text encoding of the file, such as cp1252.",
        sheet="The sheet to read from a workbook.",
    )
    text = "Whether dates give the day first, so that 01/02/2024 is 1 February."
    flags.DEFINE_bool("dayfirst", None, text, flag_values=values)


def define_kinds(values: flags.FlagValues) -> None:
    """Defines --kind and --step, which override what is recognised about a signal."""
    define_repeated(
        values,
        kind="A signal's kind, as NAME=KIND: analog, counter, angle, state or computed.",
        step="The resolution of a signal's sensor, such as temperature=0.5.",
    )


def define_events(values: flags.FlagValues) -> None:
    """Defines --events."""
    text = "A log of maintenance or stops, with start and end times. Those periods are not learned."
    define_strings(values, events=text)


def make_table_options(values: flags.FlagValues) -> TableOptions:
    """Returns the table reader's options from those of its flags that the verb has."""
    options: dict[str, Any] = {}
    for field in dataclasses.fields(TableOptions):
        if (value := getattr(values, field.name, None)) is not None:
            options[field.name] = tuple(value) if isinstance(value, list) else value
    return TableOptions(**options)


def read_event_log(values: flags.FlagValues) -> Events | None:
    """Returns the log that --events names, or None without the flag."""
    return None if values.events is None else read_events(values.events, make_table_options(values))


def read_data(values: flags.FlagValues, source: Source | IO[bytes]) -> Data:
    """Reads all of `source` at once."""
    options = {name: getattr(values, name, None) for name in ("unit", "kind", "step")}
    return zoo.read(source, **options, **vars(make_table_options(values)))


@contextlib.contextmanager
def open_chunks(values: flags.FlagValues, source: Source | IO[bytes]) -> Iterator[ReadChunks]:
    """Opens `source` for reading in chunks, with a progress bar. Images come as one chunk.

    --kind and --step are not applied to the chunks; see `apply_kinds`.
    """
    options = make_table_options(values)
    if holds_images(source, options):
        images = read_data(values, source)
        yield lambda: iter([images])
        return
    if values.unit:
        raise flags.Error("--unit is for images, and this is a table of signals")
    with open_table(source, options) as table:
        yield lambda: _show_progress(table)


def _show_progress(table: TableChunks) -> Iterator[Data]:
    with tqdm(total=table.rows, unit=" rows", unit_scale=True, disable=None, leave=False) as bar:
        for chunk in table:
            yield chunk
            bar.update(len(chunk))


def apply_kinds(values: flags.FlagValues, data: Data) -> Data:
    """Returns `data` with the kinds and resolutions that --kind and --step give."""
    if not (values.kind or values.step):
        return data
    if not isinstance(data, zoo.SignalTable):
        raise flags.Error("--kind and --step are for signals, and these are images")
    return apply_overrides(data, values.kind, values.step)
