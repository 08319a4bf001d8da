"""Tells images from tables of signals, without reading either whole."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from zoo.data.images.decoding import is_image_name
from zoo.data.images.files import enclosing_zip, expand_home, locate
from zoo.data.images.folders import INDEX_NAMES, RAPTOR_INDEX
from zoo.data.images.manifest import COLUMNS
from zoo.data.tables.layout import find_layout, split_rows
from zoo.data.tables.numbers import looks_like_number
from zoo.errors import InputError

_HEAD_BYTES = 1 << 16
_HEAD_ROWS = 300


def holds_images(source: object) -> bool:
    """Whether `read_images` is the reader for this source. It never raises."""
    if isinstance(source, str | os.PathLike):
        try:
            return _path_holds_images(expand_home(source))
        except InputError:  # A damaged zip or a closed folder: our message says the most.
            return True
        except (OSError, ValueError, csv.Error):
            return False
    if isinstance(source, pd.DataFrame):
        header = [str(name).strip() for name in source.columns.tolist()]
        column = _path_column(header)
        return column is not None and _is_manifest(
            header, map(str, source.iloc[:_HEAD_ROWS, column])
        )
    return _dimensions(source) in (3, 4)


def _dimensions(array: object) -> int:
    if isinstance(array, list | tuple):
        return 1 + (_dimensions(array[0]) if array else 0)
    return getattr(array, "ndim", 0)


def _path_holds_images(path: Path) -> bool:
    if not path.is_dir() and enclosing_zip(path) is None:
        if _names_images(path.name):
            return True
        if not path.is_file():  # Looking into a pipe would take its first rows.
            return False
    with locate(path) as (files, name):
        if name is None:
            names = (name.rpartition("/")[2] for name in files.names())
            return any(is_image_name(name) or name.lower() in INDEX_NAMES for name in names)
        if _names_images(name):
            return True
        with files.path(name).open("rb") as file:
            return _begins_manifest(file.read(_HEAD_BYTES))


def _names_images(name: str) -> bool:
    return is_image_name(name) or name.lower() == RAPTOR_INDEX


def _begins_manifest(head: bytes) -> bool:
    # Only ASCII matters here, and that is left of every encoding when the other bytes are gone.
    text = head.replace(b"\0", b"").decode("ascii", errors="ignore")
    if not re.search(r"\bpath\b", text, re.IGNORECASE):
        return False
    lines = io.StringIO(text, newline=None).readlines()[:_HEAD_ROWS]
    layout = find_layout(lines, ["path"])
    if layout is None or (column := _path_column(layout.header)) is None:
        return False
    rows = split_rows(lines[layout.skipped_lines :], layout.delimiter)
    return _is_manifest(layout.header, (row[column] for _, row in rows if column < len(row)))


def _path_column(header: Sequence[str]) -> int | None:
    return next((j for j, name in enumerate(header) if name.casefold() == "path"), None)


def _is_manifest(header: Sequence[str], cells: Iterable[str]) -> bool:
    """A historian's export may have a `Path` too: of a tag, of the export, or as a signal."""
    paths = [cell.strip() for cell in cells if cell.strip()]
    if any(map(is_image_name, paths)):
        return True
    has_no_signals = all(name.casefold() in COLUMNS for name in header)
    return has_no_signals and not any(map(looks_like_number, paths))
