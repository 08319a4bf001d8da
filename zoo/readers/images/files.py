"""A folder or a zip as files with relative names. Nothing is unpacked under its name."""

import contextlib
import functools
import io
import os
import posixpath
import shutil
import stat
import tempfile
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Protocol

from zoo.errors import InputError
from zoo.readers.images.decoding import is_stack_name
from zoo.readers.images.limits import UnreadableError, check_bytes, excess
from zoo.readers.tables.byte_source import ByteSource, to_byte_source

# A password or an unknown version is a RuntimeError.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)
_MOST_BYTES_IN_MEMORY = 16 << 20
_CLUTTER = ("__macosx", "thumbs.db", "system volume information", "@eadir", "$recycle.bin")


class Files(Protocol):
    """Names are relative to `root`, with forward slashes."""

    root: Path

    def within(self, folder: str) -> "Files":
        """The files of a subfolder."""

    def names(self) -> Iterator[str]:
        """Every file but clutter, in no order."""

    def stamp(self, name: str) -> tuple[int, ...] | None:
        """The size, then whatever else changes with the content. None if there is no such file."""

    def open(self, name: str) -> IO[bytes]:
        """Raises UnreadableError, or OSError where another try may succeed."""

    def blob(self, name: str) -> ByteSource:
        """For the table reader, and for a look at the start. Failures are InputErrors."""


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root
        self._listed = functools.cache(_by_folded_name)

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
        path = os.path.join(self.root, name)  # noqa: PTH118 (Path is 4 times slower)
        return _regular_file(path) or _regular_file(self._respelled(name))

    def _respelled(self, name: str) -> str:
        """Manifests from Windows and macOS may differ from the files in case and in accents."""
        path = self.root
        for part in Path(name).parts:
            path /= self._listed(path).get(_folded(part), part)
        return str(path)

    def stamp(self, name: str) -> tuple[int, ...] | None:
        found = self._find(name)
        return found and (found[1].st_size, found[1].st_mtime_ns, found[1].st_ctime_ns)

    def open(self, name: str) -> IO[bytes]:
        if (found := self._find(name)) is None:
            raise UnreadableError("no such file")
        path, is_small = Path(found[0]), found[1].st_size <= _MOST_BYTES_IN_MEMORY
        return io.BytesIO(path.read_bytes()) if is_small else path.open("rb")

    def blob(self, name: str) -> ByteSource:
        return to_byte_source(self.root / name)


class Archive:
    """A zip, or the folder `prefix` in it."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, prefix: str = "") -> None:
        self.root = path / prefix
        self._path, self._archive, self._prefix = path, archive, prefix
        self._members = {_member_name(m): m for m in archive.infolist() if not m.is_dir()}
        # A second download of a damaged zip has the same index.
        self._written = (status := path.stat()).st_mtime_ns, status.st_ctime_ns
        self._folded = {name.casefold(): member for name, member in self._members.items()}

    def within(self, folder: str) -> "Archive":
        return Archive(self._path, self._archive, posixpath.join(self._prefix, folder, ""))

    def names(self) -> Iterator[str]:
        inside = (n[len(self._prefix) :] for n in self._members if n.startswith(self._prefix))
        return (name for name in inside if not any(map(is_clutter, name.split("/"))))

    def _find(self, name: str) -> zipfile.ZipInfo | None:
        name = posixpath.normpath(_composed(self._prefix + name))
        return self._members.get(name) or self._folded.get(name.casefold())

    def stamp(self, name: str) -> tuple[int, ...] | None:
        member = self._find(name)
        return None if member is None else (member.file_size, member.CRC, *self._written)

    def _stream(self, name: str) -> IO[bytes]:
        if (member := self._find(name)) is None:
            raise UnreadableError("no such file")
        if problem := excess(member.file_size, member.compress_size):
            raise UnreadableError(f"it {problem}")
        if member.flag_bits & 1:
            raise UnreadableError("the zip has a password; unpack it first")
        # Python unpacks the other methods with no bound on memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise UnreadableError("the zip's compression is not Deflate; unpack it first")
        try:
            return self._archive.open(member)
        except _ZIP_ERRORS as error:
            raise _cannot_unpack(error) from None

    def open(self, name: str) -> IO[bytes]:
        """A copy, since decoders jump about, and each jump back would unpack from the start."""
        size = (self.stamp(name) or (0,))[0]
        if not is_stack_name(name):
            check_bytes(size)
        with contextlib.ExitStack() as on_failure, self._stream(name) as file:
            is_small = size <= _MOST_BYTES_IN_MEMORY
            copy: IO[bytes] = on_failure.enter_context(io.BytesIO() if is_small else scratch_file())
            try:
                shutil.copyfileobj(file, copy)
            except _ZIP_ERRORS as error:
                raise _cannot_unpack(error) from None
            on_failure.pop_all()
        copy.seek(0)
        return copy

    def blob(self, name: str) -> ByteSource:
        def opener() -> IO[bytes]:
            try:
                return self._stream(name)
            except UnreadableError as error:
                raise InputError(f"{self.root / name} cannot be read: {error}; check it.") from None

        return ByteSource(str(self.root / name), opener)


def _cannot_unpack(error: Exception) -> UnreadableError:
    return UnreadableError(f"it cannot be unpacked: {error}"[:150])


def cache_folder() -> Path | None:
    """None where it cannot be made."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "energy-anomaly-zoo" / "images"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The latter where the user has no home.
        return None
    return folder


def scratch_file() -> IO[bytes]:
    """A file with no name, in the cache if that can be written."""
    try:
        return tempfile.TemporaryFile(dir=cache_folder())
    except OSError:
        return tempfile.TemporaryFile()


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
    path = _lone_zip(path) or path
    if (zip_path := enclosing_zip(path)) is None:
        if not os.path.exists(path):  # noqa: PTH110 (Path's raises where it may not look)
            raise InputError(f"{path}: no such file or folder; check the path.")
        yield (Folder(path), None) if path.is_dir() else (Folder(path.parent), path.name)
        return
    try:
        archive = zipfile.ZipFile(zip_path)
    except (*_ZIP_ERRORS, OSError) as error:
        raise InputError(f"{zip_path} cannot be opened as a zip: {error}; copy it again.") from None
    with archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if problem := excess(unpacked, zip_path.stat().st_size):
            raise InputError(f"{zip_path} {problem}; if you trust it, unpack it and give a part.")
        inner = "/".join(path.relative_to(zip_path).parts).replace("\\", "/")
        yield _locate_in(Archive(zip_path, archive), _composed(inner))


def _lone_zip(folder: Path) -> Path | None:
    """A download that was never unpacked: a zip with nothing beside it but a README or licence."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        names = (entry.name for entry in entries if not is_clutter(entry.name))
        others = (name for name in names if not name.lower().startswith(("readme", "licen")))
        first = next(others, "")
        if first.lower().endswith(".zip") and next(others, None) is None:
            return folder / first
    return None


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


def _regular_file(path: str) -> tuple[str, os.stat_result] | None:
    with contextlib.suppress(OSError, ValueError):
        if stat.S_ISREG((status := os.stat(path)).st_mode):  # noqa: PTH116
            return path, status
    return None


def _by_folded_name(folder: Path) -> dict[str, str]:
    try:
        return {_folded(path.name): path.name for path in folder.iterdir()}
    except (OSError, ValueError):
        return {}


def _folded(name: str) -> str:
    return _composed(name).casefold()


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _member_name(member: zipfile.ZipInfo) -> str:
    name = member.filename
    if not member.flag_bits & 0x800:  # Many tools write UTF-8 and do not say so.
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return posixpath.normpath(_composed(name).replace("\\", "/")).lstrip("/")
