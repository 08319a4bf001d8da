"""Tells images from tables of signals, without reading either whole."""

import contextlib
import csv
import glob
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from zoo.errors import InputError
from zoo.readers.images.decoding import is_image_name, is_text_name
from zoo.readers.images.files import Files, Folder, enclosing_zip, expand_home, is_clutter, locate
from zoo.readers.images.formats.matrices import is_matrix
from zoo.readers.images.manifest import COLUMNS, PATH_NAMES, path_column
from zoo.readers.tables.byte_source import ByteSource, decompress
from zoo.readers.tables.columns.numbers import looks_like_number
from zoo.readers.tables.columns.vocabulary import LABEL_NAMES
from zoo.readers.tables.formats.dataframes import is_fleet_of_dataframes
from zoo.readers.tables.formats.layout import find_layout, split_rows
from zoo.readers.tables.opening import open_file
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.raw import Notes, strip_cells

RAPTOR_INDEX = "module_metadata.json"
INDEX_NAMES = ("manifest.csv", RAPTOR_INDEX)
_HEAD_BYTES = 1 << 16
_HEAD_ROWS = 300
_MOST_SAMPLED = 5
_WORKBOOKS, _PARQUET = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), (".parquet", ".pq")
_TABLES = (
    ".csv",
    ".tsv",
    ".dat",
    ".gz",
    ".bz2",
    ".xz",
    ".jsonl",
    ".ndjson",
    *_WORKBOOKS,
    *_PARQUET,
)
_MOST_WORKBOOK_BYTES = 2 << 20  # Of a manifest, as a workbook is read whole to be recognised.


def holds_images(source: object, options: TableOptions = DEFAULT_OPTIONS) -> bool:
    """Whether `read_images` is the reader for this source. It never raises.

    Naming `signals` or a `time_column` says that a bare grid of numbers is a table.
    """
    if isinstance(source, pd.DataFrame):
        header = [str(name).strip() for name in source.columns.tolist()]
        column = path_column(header)
        return column is not None and _lists_images(
            header, map(str, source.iloc[:_HEAD_ROWS, column])
        )
    if not isinstance(source, str | os.PathLike) and paths_given(source) is None:
        return _dimensions(source) in (3, 4) and not is_fleet_of_dataframes(source, options)
    takes_matrices = not (options.signals or options.time_column)
    try:
        if (paths := paths_given(source)) is None:
            return _path_holds_images(expand_home(source), takes_matrices)  # type: ignore[arg-type]
        if _are_images(Folder(Path()), paths, takes_matrices):
            return True
        return bool(paths) and _path_holds_images(Path(paths[0]), False)
    except InputError:  # A damaged zip: our message says the most.
        return isinstance(source, str | os.PathLike) and bool(enclosing_zip(expand_home(source)))
    except (OSError, ValueError, csv.Error):
        return False


def paths_given(source: object) -> list[str] | None:
    """The files of a list of paths or of a pattern such as `frames/*.png`; else None."""
    if isinstance(source, list | tuple):
        are_paths = source and all(isinstance(item, str | os.PathLike) for item in source)
        return [expand_home(item).as_posix() for item in source] if are_paths else None
    if not isinstance(source, str | os.PathLike):
        return None
    path = expand_home(source)
    if not re.search(r"[*?[]", str(path)) or os.path.lexists(path) or enclosing_zip(path):
        return None
    found = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207 (it may be absolute)
    return [path.as_posix() for path in found if path.is_file() and not is_clutter(path.name)]


def find_matrices(files: Files, names: Sequence[str]) -> list[str]:
    """The temperature matrices. Of many files with one ending and like names, a few are tried."""
    families: dict[str, list[str]] = {}
    for name in filter(is_text_name, names):
        families.setdefault(re.sub(r"\d+", "0", name.rpartition("/")[2]), []).append(name)
    is_one_of_many, matrices = len(names) > 1, set()
    for family in families.values():
        sample = sorted(family)[:: -(-len(family) // _MOST_SAMPLED)]
        if 2 * sum(_is_matrix(files, name, is_one_of_many) for name in sample) >= len(sample):
            matrices.update(family)
    return [name for name in names if name in matrices]


def _is_matrix(files: Files, name: str, is_one_of_many: bool) -> bool:
    if files.stamp(name):
        with contextlib.suppress(InputError), files.blob(name).open() as file:
            return is_matrix(file, is_one_of_many)
    return False


def _dimensions(array: object) -> int:
    if isinstance(array, list | tuple):
        return 1 + (_dimensions(array[0]) if array else 0)
    return getattr(array, "ndim", 0)


def _path_holds_images(path: Path, takes_matrices: bool) -> bool:
    if not path.is_dir() and enclosing_zip(path) is None:
        if _names_images(path.name):
            return True
        if not path.is_file():  # Looking into a pipe would take its first rows.
            return False
    with locate(path) as (files, name):
        if name is None:
            return _are_images(files, list(files.names()), takes_matrices)
        if _names_images(name) or is_manifest(files, name):
            return True
        return takes_matrices and bool(find_matrices(files, [name]))


def _are_images(files: Files, names: Sequence[str], takes_matrices: bool) -> bool:
    """A folder of tables may have a plot or a logo in it, and one of images a log."""
    if any(name.rpartition("/")[2].lower() in INDEX_NAMES for name in names):
        return True
    tables = {name for name in names if name.lower().endswith(_TABLES)}
    if (images := sum(map(is_image_name, names))) > len(tables):
        return True
    matrices = find_matrices(files, names) if takes_matrices else []
    tables.difference_update(matrices)
    if images + len(matrices) > len(tables):
        return True
    return bool(images) and any(is_manifest(files, name) for name in sorted(tables)[:_MOST_SAMPLED])


def _names_images(name: str) -> bool:
    return is_image_name(name) or name.lower() == RAPTOR_INDEX


def is_manifest(files: Files, name: str) -> bool:
    if (stamp := files.stamp(name)) is None:  # A pipe is among these, and must not be touched.
        return False
    blob, ending = files.blob(name), name.lower()
    with contextlib.suppress(OSError, ValueError, EOFError, csv.Error, zlib.error):
        if ending.endswith(_WORKBOOKS):
            return stamp[0] <= _MOST_WORKBOOK_BYTES and _opens_as_manifest(blob)
        if ending.endswith(_PARQUET):
            return _opens_as_manifest(blob)
        head = blob.head(_HEAD_BYTES)
        if head.startswith(b"\x1f\x8b"):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
        # Only ASCII matters here, and that is left of every encoding when the other bytes are gone.
        text = head.replace(b"\0", b"").decode("ascii", errors="ignore")
        if not re.search(rf"\b({'|'.join(PATH_NAMES)})\b", text, re.IGNORECASE):
            return False
        if re.match(r'[\s[]*\{\s*"', text):
            return _opens_as_manifest(blob)
        lines = io.StringIO(text, newline=None).readlines()[:_HEAD_ROWS]
        return _begins_manifest(lines, ["path"]) or _begins_manifest(lines, PATH_NAMES)
    return False


def _opens_as_manifest(blob: ByteSource) -> bool:
    with warnings.catch_warnings(action="ignore"):  # The reader will give them.
        raw = open_file(decompress(blob), DEFAULT_OPTIONS, PATH_NAMES, Notes())
        if (column := path_column(raw.names)) is None:
            return False
        cells = next(iter(raw.batches())).columns[column][:_HEAD_ROWS]
    return _lists_images(raw.names, strip_cells(cells).to_pylist())


def _begins_manifest(lines: Sequence[str], names: Sequence[str]) -> bool:
    layout = find_layout(lines, names)
    if layout is None or (column := path_column(layout.header)) is None:
        return False
    rows = split_rows(lines[layout.skipped_lines :], layout.delimiter)
    return _lists_images(layout.header, (row[column] for _, row in rows if column < len(row)))


def _lists_images(header: Sequence[str], cells: Iterable[str]) -> bool:
    """A historian's export may have a `Path` too: of a tag, of the export, or as a signal."""
    paths = [re.sub(r"#\d+$", "", cell.strip()) for cell in cells if cell.strip()]
    names = {name.casefold() for name in header if name}
    has_no_signals = names <= {*COLUMNS, *LABEL_NAMES, *PATH_NAMES}
    are_matrices = any(map(is_text_name, paths)) and 2 * len(set(paths)) > len(paths)
    if are_matrices or any(map(is_image_name, paths)):
        return "path" in names or has_no_signals  # A log may name a snapshot in each row.
    return "path" in names and has_no_signals and not any(map(looks_like_number, paths))
