"""Lists the images of a manifest: a table with a `path` column, in any format of table."""

import contextlib
from collections.abc import Sequence

import pandas as pd

from zoo.errors import InputError
from zoo.readers.images.listing import Listing
from zoo.readers.tables.byte_source import ByteSource, decompress
from zoo.readers.tables.columns.vocabulary import LABEL_NAMES, is_time_name
from zoo.readers.tables.formats.dataframes import open_dataframe, to_dataframe
from zoo.readers.tables.named_columns import Columns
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
    """Reads a manifest. Columns other than `COLUMNS` and their synonyms are ignored.

    Raises:
      InputError: If a column is repeated, or a path, time or label is blank or invalid.
    """
    raw = _open_manifest(manifest, options)
    columns = Columns(raw, options)
    ignored = {raw.find(name, "ignore") for name in options.ignore}
    names = [name for column, name in enumerate(raw.names) if column not in ignored]
    for name in COLUMNS:
        if sum(other.casefold() in (name, f"{name} (2)") for other in names) > 1:
            raise InputError(f"{raw.source} has two columns named {name!r}; remove one.")

    def find_by_option(option: str) -> str | None:
        name = getattr(options, option)
        return raw.names[raw.find(name, option)] if name else None

    def get_text(name: str) -> list[str] | None:
        return None if find_name(names, name) is None else columns.get_text(name)

    path_name = "path" if (column := find_path_column(names)) is None else names[column]
    paths = [path.replace("\\", "/") for path in _get_required(columns, path_name, "path")]
    label_names = (name for name in LABEL_NAMES if find_name(names, name) is not None)
    label_name = find_by_option("label_column") or next(label_names, None)
    labels = columns.parse_labels(label_name) if label_name else None
    times = _parse_times(columns, find_by_option("time_column"), names)
    classes, groups, sites = map(get_text, ("class", "group", "site"))
    return Listing(paths, labels, classes, groups, sites, times).infer_labels()


def _open_manifest(manifest: ByteSource | pd.DataFrame, options: TableOptions) -> RawTable:
    if isinstance(manifest, pd.DataFrame):
        has_time = any(str(name).casefold() == "time" for name in manifest.columns)
        if isinstance(index := manifest.index, pd.DatetimeIndex) and index.name is None:
            manifest = manifest if has_time else manifest.rename_axis("time")
        return open_dataframe(to_dataframe(manifest))
    source = decompress(manifest)
    # A preamble may have a line such as `File: survey 3`, so a header with `path` is sought first.
    with contextlib.suppress(InputError):
        raw = open_file(source, options, ["path"], Notes())
        if find_name(raw.names, "path") is not None:
            return raw
    return open_file(source, options, PATH_NAMES, Notes())


def find_path_column(header: Sequence[str]) -> int | None:
    """Returns the index of the column with the first of `PATH_NAMES` that occurs, or None."""
    names = [name.casefold() for name in header]
    return next((names.index(name) for name in PATH_NAMES if name in names), None)


def _get_required(columns: Columns, name: str, role: str) -> list[str]:
    """Returns a column's cells. Raises InputError if one is blank."""
    if not all(cells := columns.get_text(name)):
        place = columns.locate(cells.index(""), name)
        raise InputError(f"{place}: the {role} is blank; fill it in or remove the row.")
    return cells


def _parse_times(columns: Columns, chosen: str | None, names: list[str]) -> pd.DatetimeIndex | None:
    """Parses the `chosen` column or one named like a time, with any separate time of day."""
    named = [*sorted(filter(is_time_name, names), key=lambda n: n.casefold() != "time"), chosen]
    first_cells = {n: next(filter(None, columns.get_text(n)), "") for n in named if n}
    clocks = [name for name, cell in first_cells.items() if cell and looks_like_time_of_day(cell)]
    dates = [name for name, cell in first_cells.items() if cell and name not in clocks]
    if chosen and chosen not in clocks:
        dates = [chosen]
    if not dates and not clocks:
        return None
    name = (dates or clocks)[0]
    _get_required(columns, name, "time")
    is_split = dates and clocks and ":" not in first_cells[name].replace("00:00:00", "")
    return columns.parse_times(name, clocks[0] if is_split else None)
