"""A folder or a zip as files with relative names. Nothing is ever unpacked to disk."""

import contextlib
import lzma
import os
import posixpath
import stat
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol, cast

from zoo.data.images.decoding import UnreadableError
from zoo.errors import InputError

MOST_FILE_BYTES = 1 << 30
MOST_UNPACKED_BYTES = 256 << 30
# A password or an unknown compression is a RuntimeError.
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)
_CLUTTER = ("__macosx", "thumbs.db", "@eadir", "$recycle.bin")


class Files(Protocol):
    """Names are relative to `root`, with forward slashes."""

    root: Path

    def within(self, folder: str) -> "Files":
        """The files of a subfolder."""

    def names(self) -> Iterator[str]:
        """Every file but clutter, in no order."""

    def stamp(self, name: str) -> tuple[int, ...] | None:
        """The size, then whatever else changes with the content. None if there is no such file."""

    def read(self, name: str) -> bytes:
        """Raises UnreadableError, or OSError where another try may succeed."""

    def path(self, name: str) -> Path:
        """For the table reader to open."""


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root

    def within(self, folder: str) -> "Folder":
        return Folder(self.root / folder)

    def names(self) -> Iterator[str]:
        return self._walk("", frozenset())

    def _walk(self, prefix: str, above: frozenset[Path]) -> Iterator[str]:
        folder = self.root / prefix
        if (real := folder.resolve()) in above:  # A link that leads in a circle.
            return
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    if is_clutter(entry.name):
                        continue
                    if entry.is_dir():
                        yield from self._walk(f"{prefix}{entry.name}/", above | {real})
                    else:
                        yield prefix + entry.name
        except OSError as error:
            raise InputError(
                f"{folder} cannot be listed: {error.strerror}; check its permissions."
            ) from None

    def _find(self, name: str) -> tuple[str, os.stat_result] | None:
        # macOS and other systems spell the same accent in two ways.
        for spelling in (name, _composed(name), unicodedata.normalize("NFD", name)):
            with contextlib.suppress(OSError, ValueError):
                path = os.path.join(self.root, spelling)  # noqa: PTH118 (Path is 4 times slower)
                if stat.S_ISREG((status := os.stat(path)).st_mode):  # noqa: PTH116
                    return path, status
        return None

    def stamp(self, name: str) -> tuple[int, ...] | None:
        found = self._find(name)
        return found and (found[1].st_size, found[1].st_mtime_ns, found[1].st_ctime_ns)

    def read(self, name: str) -> bytes:
        if (found := self._find(name)) is None:
            raise UnreadableError("no such file")
        _check_bytes(found[1].st_size)
        return Path(found[0]).read_bytes()

    def path(self, name: str) -> Path:
        return self.root / name


class Archive:
    """A zip, or the folder `prefix` in it."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, prefix: str = "") -> None:
        self.root = path / prefix
        self._path, self._archive, self._prefix = path, archive, prefix
        self._members = {_member_name(m): m for m in archive.infolist() if not m.is_dir()}

    def within(self, folder: str) -> "Archive":
        return Archive(self._path, self._archive, posixpath.join(self._prefix, folder, ""))

    def names(self) -> Iterator[str]:
        inside = (n[len(self._prefix) :] for n in self._members if n.startswith(self._prefix))
        return (name for name in inside if not any(map(is_clutter, name.split("/"))))

    def _find(self, name: str) -> zipfile.ZipInfo | None:
        return self._members.get(posixpath.normpath(_composed(self._prefix + name)))

    def stamp(self, name: str) -> tuple[int, ...] | None:
        member = self._find(name)
        return member and (member.file_size, member.CRC, member.header_offset)

    def read(self, name: str) -> bytes:
        if (member := self._find(name)) is None:
            raise UnreadableError("no such file")
        _check_bytes(member.file_size)
        if member.flag_bits & 1:
            raise UnreadableError("the zip has a password; unpack it first")
        try:
            with self._archive.open(member) as file:
                return file.read(member.file_size + 1)  # Never more than it declares.
        except (*ZIP_ERRORS, ValueError) as error:
            raise UnreadableError(f"it cannot be unpacked: {error}") from None

    def path(self, name: str) -> Path:
        read_whole(self, name)  # Damage and size are then reported as ours.
        member = cast(zipfile.ZipInfo, self._find(name))
        # It has all that the table reader uses of a Path, and prints as set.zip/train.csv.
        return cast(Path, zipfile.Path(self._archive, member.filename))


def read_whole(files: Files, name: str) -> bytes:
    """For a file that the run cannot do without."""
    try:
        return files.read(name)
    except (UnreadableError, OSError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{files.root / name} cannot be read: {reason}; check the file.") from None


def expand_home(path: str | os.PathLike[str]) -> Path:
    # Unlike Path's, this leaves alone a name like ~$plant.csv.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def is_clutter(name: str) -> bool:
    return name.startswith(".") or name.lower() in _CLUTTER


def top_folder(names: Sequence[str]) -> str:
    """The one folder that holds all the names, or ""."""
    tops = {name.partition("/")[0] if "/" in name else "" for name in names}
    return tops.pop() if len(tops) == 1 else ""


def enclosing_zip(path: Path) -> Path | None:
    """The zip that the path is, or leads into."""
    zips = (part for part in (path, *path.parents) if part.suffix.lower() == ".zip")
    return next(filter(os.path.isfile, zips), None)


@contextlib.contextmanager
def locate(path: Path) -> Iterator[tuple[Files, str | None]]:
    """The folder that the path is, with None; or the one that it is in, with the file's name."""
    if (zip_path := enclosing_zip(path)) is None:
        if not os.path.exists(path):  # noqa: PTH110 (Path's raises where it may not look)
            raise InputError(f"{path}: no such file or folder; check the path.")
        yield (Folder(path), None) if path.is_dir() else (Folder(path.parent), path.name)
        return
    try:
        archive = zipfile.ZipFile(zip_path)
    except (*ZIP_ERRORS, OSError, ValueError) as error:
        raise InputError(f"{zip_path} cannot be opened as a zip: {error}; copy it again.") from None
    with archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            limit = MOST_UNPACKED_BYTES >> 30
            raise InputError(f"{zip_path} unpacks to over {limit} GiB; split it into several.")
        inner = "/".join(path.relative_to(zip_path).parts).replace("\\", "/")
        yield _locate_in(Archive(zip_path, archive), _composed(inner))


def _locate_in(archive: Archive, inner: str) -> tuple[Files, str | None]:
    if not inner:
        return archive, None
    names = list(archive.names())
    for name in (inner, f"{top_folder(names)}/{inner}"):
        if name in names:
            folder, file = posixpath.split(name)
            return archive.within(folder), file
        if any(other.startswith(f"{name}/") for other in names):
            return archive.within(name), None
    tables = [name for name in names if name.lower().endswith(".csv")][:5]
    remedy = f"give one of {', '.join(tables)}" if tables else "give the zip alone"
    raise InputError(f"{archive.root} holds no {inner}; {remedy}.")


def _check_bytes(size: int) -> None:
    if size > MOST_FILE_BYTES:
        raise UnreadableError(f"it has {size:,} bytes, and the limit is {MOST_FILE_BYTES:,}")


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _member_name(member: zipfile.ZipInfo) -> str:
    name = member.filename
    if not member.flag_bits & 0x800:  # Many tools write UTF-8 and do not say so.
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return posixpath.normpath(_composed(name).replace("\\", "/")).lstrip("/")
