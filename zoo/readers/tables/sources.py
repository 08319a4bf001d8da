"""Finds the files that a path, a folder, a pattern, a zip or a list of them stands for."""

import glob
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from zoo.errors import InputError
from zoo.readers.tables.byte_source import (
    ByteSource,
    blob_of_stream,
    decompress,
    own_errors,
    to_byte_source,
    zip_members,
)
from zoo.readers.tables.raw import Notes
from zoo.utils.text import quote_names

STANDARD_INPUT = "-"
_TABLE_NAME = re.compile(
    r".*\.(csv|tsv|tab|txt|dat|log|xls[xmb]?|ods|parquet|pq|jsonl|ndjson)(\.(gz|bz2|xz))?",
    re.IGNORECASE,
)
_CLUTTER = re.compile(r"(.*/)?(\.[^./]|~\$|__MACOSX/|(readme|licen[cs]e)\b[^/]*$)", re.IGNORECASE)
_OUTPUTS = {"scores.csv", "findings.csv"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class Found(NamedTuple):
    """A file, and whether the user named it or it merely lay among others."""

    blob: ByteSource
    is_named: bool


def is_file_source(source: object) -> bool:
    """Whether the source is for `find_files`, rather than a table in memory."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(part, str | os.PathLike) for part in source)
    return isinstance(source, str | os.PathLike | io.IOBase)


def describe_source(source: Any) -> str:
    """What to call it in messages."""
    if isinstance(source, list | tuple):
        return describe_source(source[0]) + (f" and {len(source) - 1} more" if source[1:] else "")
    if isinstance(source, io.IOBase):
        return str(getattr(source, "name", "the data"))
    return "standard input" if source == STANDARD_INPUT else os.fspath(source)


def find_files(source: Any, notes: Notes) -> list[Found]:
    """Unpacked, each once, in the order given; those of a folder in natural order."""
    found: dict[object, Found] = {}
    for part in source if isinstance(source, list | tuple) else [source]:
        if isinstance(part, io.IOBase) or part == STANDARD_INPUT:
            if part not in found:
                found[part] = Found(_blob_of_input(part), True)
            continue
        with own_errors(part):
            for path, is_named in _paths(os.fspath(part), notes):
                found.setdefault(os.path.realpath(path), Found(to_byte_source(path), is_named))
    return [inner for file in found.values() for inner in _contents(file)]


def _blob_of_input(source: Any) -> ByteSource:
    stream = sys.stdin if source == STANDARD_INPUT else source
    if stream is None or stream.isatty():
        raise InputError("nothing is piped to standard input; pipe a table in, or give a path.")
    if source == STANDARD_INPUT:
        stream = getattr(stream, "buffer", stream)
    try:
        return blob_of_stream(describe_source(source), stream)
    except UnicodeError:
        raise InputError(f"{describe_source(source)} cannot be decoded; open it as 'rb'.") from None


def _paths(given: str, notes: Notes) -> Iterator[tuple[Path, bool]]:
    if not given or "\0" in given:
        raise InputError(f"{given!r} is no path; give the path of a table.")
    # Unlike Path's, this leaves alone a name like ~$plant.csv.
    path = Path(os.path.expanduser(given))  # noqa: PTH111
    if path.is_dir():
        yield from ((path / name, False) for name in _folder_tables(path, notes))
    elif os.path.lexists(path) or not re.search(r"[*?\[]", given):
        yield path, True
    else:
        names = glob.glob(str(path), recursive=True)  # noqa: PTH207
        files = [Path(name) for name in _in_natural_order(names) if Path(name).is_file()]
        if not files:
            raise InputError(f"{given}: no such file; check the path or the pattern.")
        yield from ((file, False) for file in files if not file.name.startswith("~$"))


def _folder_tables(folder: Path, notes: Notes) -> list[str]:
    """The folder's own tables; those of its subfolders only if it has none."""
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    tables = _tables_among(names, folder)
    own = [name for name in tables if "/" not in name]
    if own and (deeper := [name for name in tables if "/" in name]):
        message = (
            f"{quote_names(deeper, 3)} in subfolders are left out; give a pattern like '**/*.csv'"
        )
        notes.warn("subfolders", f"{folder}: {message} to read them too.")
    return own or tables


def _tables_among(names: Iterable[str], place: object) -> list[str]:
    tables = [name for name in names if _TABLE_NAME.fullmatch(name) and not _CLUTTER.match(name)]
    # What an earlier run wrote beside the data is no part of the series.
    tables = [name for name in tables if Path(name).name not in _OUTPUTS] or tables
    if not tables:
        raise InputError(
            f"{place} holds no table or image; give CSV, Excel, Parquet or JSON Lines files."
        )
    return _in_natural_order(tables)


def _in_natural_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))


def _contents(file: Found) -> list[Found]:
    if file.blob.head(4) == b"PK\x03\x04":
        members = zip_members(file.blob)
        if not _WORKBOOK_PARTS & members.keys():
            names = _tables_among(members, file.blob)
            return [Found(decompress(members[name]), len(names) == 1) for name in names]
    return [file._replace(blob=decompress(file.blob))]
