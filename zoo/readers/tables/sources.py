"""Expands paths, folders, patterns, zips and streams into the files to read."""

import glob
import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias, TypeGuard

from zoo.errors import InputError
from zoo.readers.tables import byte_source
from zoo.readers.tables.raw import Notes
from zoo.utils.text import quote_names

_Path: TypeAlias = str | os.PathLike[str]
FileSource: TypeAlias = _Path | Sequence[_Path] | IO[bytes] | IO[str]
"""A path, a folder, a pattern, a zip, `-` for standard input, an open file, or a list of paths."""

STANDARD_INPUT = "-"
_TABLE_NAME = re.compile(
    r"(?i).*\.(csv|tsv|tab|txt|dat|log|xls[xmb]?|ods|parquet|pq|jsonl|ndjson)(\.(gz|bz2|xz))?"
)
# Hidden files, Office's lock files, macOS's resource forks, READMEs and licences.
_CLUTTER = re.compile(r"(?i)(.*/)?(\.[^./]|~\$|__MACOSX/|(readme|licen[cs]e)\b[^/]*$)")
_OUTPUT_NAMES = {"scores.csv", "findings.csv"}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


class InputFile(NamedTuple):
    """A file to read.

    Attributes:
      content: Its bytes.
      is_explicit: Whether the user named this very file, rather than its folder or a pattern.
    """

    content: byte_source.ByteSource
    is_explicit: bool


def is_file_source(source: object) -> TypeGuard[FileSource]:
    """Returns whether the source stands for files, rather than being a table in memory."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(part, str | os.PathLike) for part in source)
    return isinstance(source, str | os.PathLike | io.IOBase)


def describe_source(source: object) -> str:
    """Returns a `FileSource`'s name in messages, such as `a.csv and 2 more`."""
    if isinstance(source, list | tuple):
        return describe_source(source[0]) + (f" and {len(source) - 1} more" if source[1:] else "")
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == STANDARD_INPUT else os.fspath(source)
    return str(getattr(source, "name", "the data"))


def find_files(source: FileSource, notes: Notes) -> list[InputFile]:
    """Returns the files that a source stands for, decompressed and each once.

    They come in the order given, and those of a folder, a pattern or a zip in natural order.

    Raises:
      InputError: A path does not exist, or holds no table.
    """
    found: dict[object, InputFile] = {}
    parts = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    for part in parts:
        if isinstance(part, str | os.PathLike) and part != STANDARD_INPUT:
            with byte_source.translate_io_errors(part):
                paths, is_explicit = _expand_path(os.fspath(part), notes)
                for path in paths:
                    file = InputFile(byte_source.to_byte_source(path), is_explicit)
                    found.setdefault(os.path.realpath(path), file)
        elif part not in found:
            stream = sys.stdin if isinstance(part, str | os.PathLike) else part
            found[part] = InputFile(_copy_input(describe_source(part), stream), True)
    return [member for file in found.values() for member in _unpack(file)]


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Expands a leading `~`. Unlike `Path.expanduser`, it accepts a name like `~$plant.csv`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _copy_input(name: str, stream: IO[bytes] | IO[str] | None) -> byte_source.ByteSource:
    if stream is None or stream.isatty():
        raise InputError("nothing is piped to standard input; pipe a table in, or give a path.")
    if name == describe_source(STANDARD_INPUT):  # The encoding is detected from the bytes.
        stream = getattr(stream, "buffer", stream)
    try:
        return byte_source.copy_stream(name, stream)
    except UnicodeError:
        raise InputError(f"{name} cannot be decoded; open it as 'rb'.") from None


def _expand_path(given: str, notes: Notes) -> tuple[list[Path], bool]:
    """Returns the files of a path, a folder or a pattern, and whether it was a file's own path."""
    if not given or "\0" in given:
        raise InputError(f"{given!r} is no path; give the path of a table.")
    path = expand_home(given)
    if path.is_dir():
        return [path / name for name in _list_folder(path, notes)], False
    if os.path.lexists(path) or not re.search(r"[*?\[]", given):
        return [path], True
    names = glob.glob(str(path), recursive=True)  # noqa: PTH207
    files = [Path(name) for name in _sort_naturally(names) if Path(name).is_file()]
    if not files:
        raise InputError(f"{given}: no such file; check the path or the pattern.")
    return [file for file in files if not file.name.startswith("~$")], False


def _list_folder(folder: Path, notes: Notes) -> list[str]:
    """Returns the tables directly in a folder, or those of its subfolders if it has none."""
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    tables = _select_tables(names, folder)
    direct = [name for name in tables if "/" not in name]
    if direct and (nested := [name for name in tables if "/" in name]):
        problem = f"{folder}: {quote_names(nested, 3)} in subfolders are left out"
        notes.warn("subfolders", f"{problem}; give a pattern like '**/*.csv' to read them too.")
    return direct or tables


def _select_tables(names: Iterable[str], container: object) -> list[str]:
    tables = [name for name in names if _TABLE_NAME.fullmatch(name) and not _CLUTTER.match(name)]
    # The outputs that an earlier run wrote beside the data are not part of the series.
    tables = [name for name in tables if Path(name).name not in _OUTPUT_NAMES] or tables
    if not tables:
        remedy = "give CSV, Excel, Parquet or JSON Lines files."
        raise InputError(f"{container} holds no table or image; {remedy}")
    return _sort_naturally(tables)


def _sort_naturally(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))


def _unpack(file: InputFile) -> list[InputFile]:
    """Returns the tables in a zip, or else the file itself, decompressed."""
    contents, is_explicit = [file.content], file.is_explicit
    if file.content.head(4) == byte_source.ZIP_SIGNATURE:
        members = byte_source.list_zip_members(file.content)
        if not _WORKBOOK_MEMBERS & members.keys():
            contents = [members[name] for name in _select_tables(members, file.content)]
            is_explicit = len(contents) == 1
    return [InputFile(byte_source.decompress(content), is_explicit) for content in contents]
