"""Gives a folder and a zip one interface. No member of a zip is ever written under its name."""

import contextlib
import functools
import io
import os
import posixpath
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from zoo.errors import InputError
from zoo.readers.images.decoding import STACK_SUFFIXES
from zoo.readers.images.limits import UnreadableError, check_bytes, find_unpacking_problem
from zoo.readers.tables.byte_source import ByteSource, to_byte_source
from zoo.utils.text import compose_accents

# zipfile raises RuntimeError for a password or an unknown version.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)
_MAX_BYTES_IN_MEMORY = 16 << 20
_SYSTEM_NAMES = ("__macosx", "thumbs.db", "system volume information", "@eadir", "$recycle.bin")


class Folder:
    """The files below a folder. Their names are relative to it, and have forward slashes.

    A name also matches a file that differs from it in letter case or in the spelling of accents,
    as those in manifests from Windows and macOS may.

    Attributes:
      root: The folder.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self._list_folded = functools.cache(_list_folded_names)

    def descend(self, folder: str) -> "Folder":
        """Returns the files of a subfolder."""
        return Folder(self.root / folder)

    def names(self) -> Iterator[str]:
        """Yields the names of all files but hidden ones, in no particular order."""
        return self._walk("", frozenset())

    def _walk(self, prefix: str, ancestors: frozenset[Path]) -> Iterator[str]:
        folder = self.root / prefix
        if (resolved := folder.resolve()) in ancestors:  # Symbolic links may form a cycle.
            return
        try:
            with os.scandir(folder) as entries:
                for entry in (entry for entry in entries if not is_hidden(entry.name)):
                    if entry.is_dir():
                        yield from self._walk(f"{prefix}{entry.name}/", ancestors | {resolved})
                    else:
                        yield prefix + entry.name
        except OSError as error:
            message = f"{folder} cannot be listed: {error.strerror}; check its permissions."
            raise InputError(message) from None

    def _find(self, name: str) -> tuple[str, os.stat_result] | None:
        if found := _stat_file(os.path.join(self.root, name)):  # noqa: PTH118 (Path is 4x slower)
            return found
        path = self.root
        for part in Path(name).parts:
            path /= self._list_folded(path).get(compose_accents(part).casefold(), part)
        return _stat_file(str(path))

    def stat(self, name: str) -> tuple[int, ...] | None:
        """Returns the size and other numbers that change with the content; None for no file."""
        found = self._find(name)
        return found and (found[1].st_size, found[1].st_mtime_ns, found[1].st_ctime_ns)

    def open(self, name: str) -> IO[bytes]:
        """Returns a seekable file. Raises UnreadableError, or OSError if a retry may succeed."""
        if (found := self._find(name)) is None:
            raise UnreadableError("no such file")
        path, is_small = Path(found[0]), found[1].st_size <= _MAX_BYTES_IN_MEMORY
        return io.BytesIO(path.read_bytes()) if is_small else path.open("rb")

    def get_source(self, name: str) -> ByteSource:
        """Returns a file as the table reader takes it, which reports failures as InputError."""
        return to_byte_source(self.root / name)


class Archive:
    """The files in a zip, or below the folder `prefix` in it, with the methods of `Folder`.

    Attributes:
      root: The zip's path, followed by the prefix.
    """

    def __init__(self, path: Path, archive: zipfile.ZipFile, prefix: str = "") -> None:
        self.root = path / prefix
        self._path, self._archive, self._prefix = path, archive, prefix
        self._members = {_decode_name(m): m for m in archive.infolist() if not m.is_dir()}
        self._folded = {name.casefold(): member for name, member in self._members.items()}
        # A second download of a damaged zip has the same index, so only its times differ.
        self._times = (status := path.stat()).st_mtime_ns, status.st_ctime_ns

    def descend(self, folder: str) -> "Archive":
        """Returns the files of a subfolder."""
        return Archive(self._path, self._archive, posixpath.join(self._prefix, folder, ""))

    def names(self) -> Iterator[str]:
        """Yields the names of all files but hidden ones, in no particular order."""
        inside = (n[len(self._prefix) :] for n in self._members if n.startswith(self._prefix))
        return (name for name in inside if not any(map(is_hidden, name.split("/"))))

    def _find(self, name: str) -> zipfile.ZipInfo | None:
        name = posixpath.normpath(compose_accents(self._prefix + name))
        return self._members.get(name) or self._folded.get(name.casefold())

    def stat(self, name: str) -> tuple[int, ...] | None:
        """Returns the size and other numbers that change with the content; None for no file."""
        member = self._find(name)
        return None if member is None else (member.file_size, member.CRC, *self._times)

    def _open_stream(self, name: str) -> IO[bytes]:
        if (member := self._find(name)) is None:
            raise UnreadableError("no such file")
        if problem := find_unpacking_problem(member.file_size, member.compress_size):
            raise UnreadableError(f"it {problem}")
        if member.flag_bits & 1:
            raise UnreadableError("the zip has a password; unpack it first")
        # Python unpacks the other methods with no bound on memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise UnreadableError("the zip's compression is not Deflate; unpack it first")
        with _translate_zip_errors():
            return self._archive.open(member)

    def open(self, name: str) -> IO[bytes]:
        """Returns a copy of a file, since each backward seek in a zip unpacks from the start."""
        size = (self.stat(name) or (0,))[0]
        if not name.lower().endswith(STACK_SUFFIXES):
            check_bytes(size)
        with contextlib.ExitStack() as on_failure, self._open_stream(name) as stream:
            copy = io.BytesIO() if size <= _MAX_BYTES_IN_MEMORY else _make_temporary_file()
            with _translate_zip_errors():
                shutil.copyfileobj(stream, on_failure.enter_context(copy))
            on_failure.pop_all()
        copy.seek(0)
        return copy

    def get_source(self, name: str) -> ByteSource:
        """Returns a file as the table reader takes it, which reports failures as InputError."""

        def open_stream() -> IO[bytes]:
            try:
                return self._open_stream(name)
            except UnreadableError as error:
                raise InputError(f"{self.root / name} cannot be read: {error}; check it.") from None

        return ByteSource(str(self.root / name), open_stream)


Files = Folder | Archive


@contextlib.contextmanager
def _translate_zip_errors() -> Iterator[None]:
    try:
        yield
    except _ZIP_ERRORS as error:
        raise UnreadableError(f"it cannot be unpacked: {error}"[:150]) from None


def make_cache_folder() -> Path | None:
    """Returns the folder for decoded images, or None if it cannot be created."""
    with contextlib.suppress(OSError, RuntimeError):  # The latter means that the user has no home.
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        (folder := home / "energy-anomaly-zoo" / "images").mkdir(parents=True, exist_ok=True)
        return folder
    return None


def _make_temporary_file() -> IO[bytes]:
    with contextlib.suppress(OSError):
        return tempfile.TemporaryFile(dir=make_cache_folder())
    return tempfile.TemporaryFile()


def is_hidden(name: str) -> bool:
    """Returns whether a file or folder is hidden, or is left by an operating system."""
    return name.startswith(".") or name.lower() in _SYSTEM_NAMES


def find_top_folder(names: Sequence[str]) -> str:
    """Returns the one folder that holds all these files, or "" if there is none."""
    tops = {name.partition("/")[0] if "/" in name else "" for name in names}
    return tops.pop() if len(tops) == 1 else ""


def find_enclosing_zip(path: Path) -> Path | None:
    """Returns the zip that `path` is or leads into, as `set.zip/train.csv` does, or None."""
    zips = (part for part in (path, *path.parents) if part.suffix.lower() == ".zip")
    return next(filter(os.path.isfile, zips), None)


@contextlib.contextmanager
def open_path(path: Path) -> Iterator[tuple[Files, str | None]]:
    """Opens a path, which may lead into a zip.

    Yields:
      For a folder or a zip, its files and None. For a file, those of its folder and its name.

    Raises:
      InputError: If the path does not exist, or the zip is damaged or too large.
    """
    path = _find_sole_zip(path) or path
    if (zip_path := find_enclosing_zip(path)) is None:
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises without permission)
            raise InputError(f"{path}: no such file or folder; check the path.")
        yield (Folder(path), None) if path.is_dir() else (Folder(path.parent), path.name)
        return
    try:
        archive = zipfile.ZipFile(zip_path)
    except (*_ZIP_ERRORS, OSError) as error:
        raise InputError(f"{zip_path} cannot be opened as a zip: {error}; copy it again.") from None
    with archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        if problem := find_unpacking_problem(unpacked, zip_path.stat().st_size):
            raise InputError(f"{zip_path} {problem}; if you trust it, unpack it and give a part.")
        inner = compose_accents("/".join(path.relative_to(zip_path).parts).replace("\\", "/"))
        files = Archive(zip_path, archive)
        yield _find_in_zip(files, inner) if inner else (files, None)


def _find_sole_zip(folder: Path) -> Path | None:
    """Finds a download that was never unpacked: a zip with at most a README or licence by it."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        names = (entry.name for entry in entries if not is_hidden(entry.name))
        others = (name for name in names if not name.lower().startswith(("readme", "licen")))
        if (first := next(others, "")).lower().endswith(".zip") and next(others, None) is None:
            return folder / first
    return None


def _find_in_zip(archive: Archive, inner: str) -> tuple[Files, str | None]:
    names = list(archive.names())
    for name in (inner, f"{find_top_folder(names)}/{inner}"):
        if name in names:
            return archive.descend(posixpath.dirname(name)), posixpath.basename(name)
        if any(other.startswith(f"{name}/") for other in names):
            return archive.descend(name), None
    tables = [name for name in names if name.lower().endswith(".csv")][:5]
    remedy = f"give one of {', '.join(tables)}" if tables else "give the zip alone"
    raise InputError(f"{archive.root} holds no {inner}; {remedy}.")


def _stat_file(path: str) -> tuple[str, os.stat_result] | None:
    with contextlib.suppress(OSError, ValueError):
        if stat.S_ISREG((status := os.stat(path)).st_mode):  # noqa: PTH116
            return path, status
    return None


def _list_folded_names(folder: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError):
        return {compose_accents(path.name).casefold(): path.name for path in folder.iterdir()}
    return {}


def _decode_name(member: zipfile.ZipInfo) -> str:
    name = member.filename
    if not member.flag_bits & 0x800:  # Many tools write UTF-8 without setting its flag.
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return posixpath.normpath(compose_accents(name).replace("\\", "/")).lstrip("/")
