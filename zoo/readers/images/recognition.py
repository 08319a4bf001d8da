"""Tells images from tables of signals, without reading either in full."""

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
from zoo.readers.images.files import Files, Folder, find_enclosing_zip, is_hidden, open_path
from zoo.readers.images.formats.matrices import is_matrix
from zoo.readers.images.manifest import COLUMNS, PATH_NAMES, find_path_column
from zoo.readers.tables.arrays import strip_cells
from zoo.readers.tables.byte_source import ByteSource, decompress
from zoo.readers.tables.columns.numbers import looks_like_number
from zoo.readers.tables.columns.vocabulary import LABEL_NAMES
from zoo.readers.tables.formats.dataframes import is_fleet_of_dataframes
from zoo.readers.tables.formats.layout import find_layout, split_rows
from zoo.readers.tables.opening import open_file
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.raw import Notes
from zoo.readers.tables.sources import expand_home

FilePath = str | os.PathLike

RAPTOR_INDEX = "module_metadata.json"
INDEX_NAMES = ("manifest.csv", RAPTOR_INDEX)
_HEAD_BYTES = 1 << 16
_HEAD_ROWS = 300
_MAX_SAMPLED_FILES = 5
_WORKBOOKS, _PARQUET = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), (".parquet", ".pq")
_TEXT_TABLES = (".csv", ".tsv", ".dat", ".gz", ".bz2", ".xz", ".jsonl", ".ndjson")
_MAX_WORKBOOK_BYTES = 2 << 20  # A workbook must be read whole, so only a small one is tried.


def holds_images(source: object, options: TableOptions = DEFAULT_OPTIONS) -> bool:
    """Returns whether `read_images` is the reader for a source. It never raises.

    Args:
      source: Anything that `zoo.read` takes.
      options: If they name `signals` or a `time_column`, a bare grid of numbers is a table.
    """
    if isinstance(source, pd.DataFrame):
        header = [str(name).strip() for name in source.columns.tolist()]
        if (column := find_path_column(header)) is None:
            return False
        return _lists_images(header, map(str, source.iloc[:_HEAD_ROWS, column]))
    allow_matrices = not (options.signals or options.time_column)
    try:
        if (paths := expand_paths(source)) is not None:
            if _are_images(Folder(Path()), paths, allow_matrices):
                return True
            return bool(paths) and _path_holds_images(Path(paths[0]), allow_matrices=False)
        if isinstance(source, FilePath):
            return _path_holds_images(expand_home(source), allow_matrices)
    except InputError:  # For a damaged zip, the image reader has the more helpful message.
        return isinstance(source, FilePath) and bool(find_enclosing_zip(expand_home(source)))
    except (OSError, ValueError, csv.Error):
        return False
    return _count_dimensions(source) in (3, 4) and not is_fleet_of_dataframes(source, options)


def expand_paths(source: object) -> list[str] | None:
    """Returns the files of a list of paths or of a glob pattern, and None for any other source."""
    if isinstance(source, list | tuple):
        are_paths = source and all(isinstance(item, FilePath) for item in source)
        return [expand_home(item).as_posix() for item in source] if are_paths else None
    if not isinstance(source, FilePath):
        return None
    path = expand_home(source)
    if not re.search(r"[*?[]", str(path)) or os.path.lexists(path) or find_enclosing_zip(path):
        return None
    matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207 (it may be absolute)
    return [path.as_posix() for path in matches if path.is_file() and not is_hidden(path.name)]


def find_images(files: Files, names: Sequence[str]) -> list[str]:
    """Returns those of `names` that are image files or temperature matrices, in their order."""
    matrices = set(find_matrices(files, names))
    return [name for name in names if name in matrices or is_image_name(name)]


def find_matrices(files: Files, names: Sequence[str]) -> list[str]:
    """Returns those of `names` that are temperature matrices in text, in their order.

    Files whose names differ only in numbers form a series, on which a sample of them decides.
    """
    all_series: dict[str, list[str]] = {}
    for name in filter(is_text_name, names):
        all_series.setdefault(re.sub(r"\d+", "0", name.rpartition("/")[2]), []).append(name)
    matrices = set()
    for series in all_series.values():
        sample = sorted(series)[:: -(-len(series) // _MAX_SAMPLED_FILES)]
        if 2 * sum(_is_matrix(files, name, len(names) > 1) for name in sample) >= len(sample):
            matrices.update(series)
    return [name for name in names if name in matrices]


def _is_matrix(files: Files, name: str, is_one_of_many: bool) -> bool:
    if files.stat(name):
        with contextlib.suppress(InputError), files.get_source(name).open() as file:
            return is_matrix(file, is_one_of_many)
    return False


def _count_dimensions(array: object) -> int:
    if isinstance(array, list | tuple):
        return 1 + (_count_dimensions(array[0]) if array else 0)
    return getattr(array, "ndim", 0)


def _path_holds_images(path: Path, allow_matrices: bool) -> bool:
    if not path.is_dir() and find_enclosing_zip(path) is None:
        if _is_image_or_index_name(path.name):
            return True
        if not path.is_file():  # Looking into a pipe would consume its first rows.
            return False
    with open_path(path) as (files, name):
        if name is None:
            return _are_images(files, list(files.names()), allow_matrices)
        if _is_image_or_index_name(name) or is_manifest(files, name):
            return True
        return allow_matrices and bool(find_matrices(files, [name]))


def _are_images(files: Files, names: Sequence[str], allow_matrices: bool) -> bool:
    """Decides by majority, since tables may come with a plot or a logo, and images with a log."""
    if any(name.rpartition("/")[2].lower() in INDEX_NAMES for name in names):
        return True
    tables = {name for name in names if name.lower().endswith(_TEXT_TABLES + _WORKBOOKS + _PARQUET)}
    if (images := sum(map(is_image_name, names))) > len(tables):
        return True
    matrices = find_matrices(files, names) if allow_matrices else []
    others = sorted(tables.difference(matrices))
    if images + len(matrices) > len(others):
        return True
    return bool(images) and any(is_manifest(files, name) for name in others[:_MAX_SAMPLED_FILES])


def _is_image_or_index_name(name: str) -> bool:
    return is_image_name(name) or name.lower() == RAPTOR_INDEX


def is_manifest(files: Files, name: str) -> bool:
    """Returns whether a file is a table that lists images, judging by its first rows."""
    if (status := files.stat(name)) is None:  # This also rules out a pipe, which must stay unread.
        return False
    source = files.get_source(name)
    with contextlib.suppress(OSError, ValueError, EOFError, csv.Error, zlib.error):
        if name.lower().endswith(_WORKBOOKS):
            return status[0] <= _MAX_WORKBOOK_BYTES and _opens_as_manifest(source)
        if name.lower().endswith(_PARQUET):
            return _opens_as_manifest(source)
        if (head := source.head(_HEAD_BYTES)).startswith(b"\x1f\x8b"):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
        # Only ASCII matters here, which is what remains of any encoding without its other bytes.
        text = head.replace(b"\0", b"").decode("ascii", errors="ignore")
        if not re.search(rf"\b({'|'.join(PATH_NAMES)})\b", text, re.IGNORECASE):
            return False
        if re.match(r'[\s[]*\{\s*"', text):
            return _opens_as_manifest(source)
        lines = io.StringIO(text, newline=None).readlines()[:_HEAD_ROWS]
        return _starts_as_manifest(lines, ["path"]) or _starts_as_manifest(lines, PATH_NAMES)
    return False


def _opens_as_manifest(source: ByteSource) -> bool:
    with warnings.catch_warnings(action="ignore"):  # The reader will give the warnings later.
        raw = open_file(decompress(source), DEFAULT_OPTIONS, PATH_NAMES, Notes())
        if (column := find_path_column(raw.names)) is None:
            return False
        cells = next(iter(raw.batches())).columns[column][:_HEAD_ROWS]
    return _lists_images(raw.names, strip_cells(cells).to_pylist())


def _starts_as_manifest(lines: Sequence[str], header_names: Sequence[str]) -> bool:
    layout = find_layout(lines, header_names)
    if layout is None or (column := find_path_column(layout.header)) is None:
        return False
    rows = split_rows(lines[layout.skipped_lines :], layout.delimiter)
    return _lists_images(layout.header, (row[column] for _, row in rows if column < len(row)))


def _lists_images(header: Sequence[str], cells: Iterable[str]) -> bool:
    """Returns whether the cells of a path column name images.

    A historian's export may have a `Path` column too: of a tag, of the export, or as a signal.
    """
    paths = [re.sub(r"#\d+$", "", cell.strip()) for cell in cells if cell.strip()]
    names = {name.casefold() for name in header if name}
    has_no_signals = names <= {*COLUMNS, *LABEL_NAMES, *PATH_NAMES}
    are_matrices = any(map(is_text_name, paths)) and 2 * len(set(paths)) > len(paths)
    if are_matrices or any(map(is_image_name, paths)):
        # A log of signals may also name a snapshot in each row.
        return "path" in names or has_no_signals
    return "path" in names and has_no_signals and not any(map(looks_like_number, paths))
