"""Lists the images of a manifest."""

import contextlib
import dataclasses
from collections.abc import Sequence

import pandas as pd

from zoo.errors import InputError
from zoo.readers.images.classes import is_normal, labels_of_classes
from zoo.readers.images.listing import Listing
from zoo.readers.tables.byte_source import ByteSource, decompress
from zoo.readers.tables.columns.vocabulary import LABEL_NAMES, is_time_name
from zoo.readers.tables.formats.dataframes import open_dataframe, to_dataframe
from zoo.readers.tables.named_columns import Columns, load_columns
from zoo.readers.tables.opening import open_file
from zoo.readers.tables.options import TableOptions
from zoo.readers.tables.raw import Notes, RawTable
from zoo.readers.tables.time.timestamps import looks_like_time_of_day
from zoo.utils.text import find_name

COLUMNS = ("path", "time", "label", "class", "group", "site")
PATH_NAMES = (
    "path", "filepath", "file_path", "file path", "image_path", "filename", "file_name",
    "file name", "file", "image",
)  # fmt: skip


def list_manifest(manifest: ByteSource | pd.DataFrame, options: TableOptions) -> Listing:
    """Columns other than `COLUMNS` are passed over."""
    if isinstance(manifest, pd.DataFrame):
        raw = open_dataframe(to_dataframe(_with_named_times(manifest)))
    else:
        raw = _open(manifest, options)
    columns = load_columns(raw, options)
    ignored = {raw.find(name, "ignore") for name in options.ignore}
    names = [name for j, name in enumerate(raw.names) if j not in ignored]
    for name in COLUMNS:
        if sum(other.casefold() in (name, f"{name} (2)") for other in names) > 1:
            raise InputError(f"{raw.source} has two columns named {name!r}; remove one.")

    def chosen(flag: str) -> str | None:
        name = getattr(options, flag)
        return raw.names[raw.find(name, flag)] if name else None

    def text(name: str) -> list[str] | None:
        return None if find_name(names, name) is None else columns.get_text(name)

    path_name = "path" if (found_at := path_column(names)) is None else names[found_at]
    paths = [path.replace("\\", "/") for path in _filled(columns, path_name, "path")]
    classes, labels = text("class"), None
    found = (name for name in LABEL_NAMES if find_name(names, name) is not None)
    if label := chosen("label_column") or next(found, None):
        labels = columns.parse_labels(label)
    times = _times(columns, chosen("time_column"), names)
    return with_class_labels(Listing(paths, labels, classes, text("group"), text("site"), times))


def _open(blob: ByteSource, options: TableOptions) -> RawTable:
    """A preamble may have a line such as `File: survey 3`, so `path` is looked for first."""
    blob = decompress(blob)
    with contextlib.suppress(InputError):
        raw = open_file(blob, options, ["path"], Notes())
        if find_name(raw.names, "path") is not None:
            return raw
    return open_file(blob, options, PATH_NAMES, Notes())


def path_column(header: Sequence[str]) -> int | None:
    names = [name.casefold() for name in header]
    return next((names.index(name) for name in PATH_NAMES if name in names), None)


def with_class_labels(listing: Listing) -> Listing:
    """Where no label is given and one class is plainly normal, the others are faults."""
    if listing.labels is not None and listing.labels.max() >= 0:
        return listing
    if not listing.classes or not any(map(is_normal, set(listing.classes))):
        return listing
    return dataclasses.replace(listing, labels=labels_of_classes(listing.classes))


def _with_named_times(frame: pd.DataFrame) -> pd.DataFrame:
    has_time = any(str(name).casefold() == "time" for name in frame.columns)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None and not has_time:
        return frame.rename_axis("time")
    return frame


def _filled(columns: Columns, name: str, meaning: str) -> list[str]:
    cells = columns.get_text(name)
    if not all(cells):
        place = columns.locate(cells.index(""), name)
        raise InputError(f"{place}: the {meaning} is blank; fill it in or remove the row.")
    return cells


def _times(columns: Columns, chosen: str | None, names: list[str]) -> pd.DatetimeIndex | None:
    """From `time` or a column named like it; from two where date and time of day stand apart."""
    named = sorted(filter(is_time_name, names), key=lambda name: name.casefold() != "time")
    firsts = {
        name: next(filter(None, columns.get_text(name)), "") for name in [*named, chosen] if name
    }
    given = [name for name in firsts if firsts[name]]
    clocks = [name for name in given if looks_like_time_of_day(firsts[name])]
    dates = [name for name in given if name not in clocks]
    if chosen and chosen not in clocks:
        dates = [chosen]
    if not dates and not clocks:
        return None
    name = (dates or clocks)[0]
    _filled(columns, name, "time")
    joins = dates and clocks and ":" not in firsts[name].replace("00:00:00", "")
    return columns.parse_times(name, clocks[0] if joins else None)
