"""Bytes that can be read more than once: a file, a copy of a pipe, or a member of an archive."""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import os
import re
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from zoo.errors import InputError
from zoo.readers.tables.limits import check_unpacked

BLOCK_BYTES = 1 << 20
ZIP_SIGNATURE = b"PK\x03\x04"
_DECOMPRESSORS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


@dataclasses.dataclass(frozen=True, eq=False)
class ByteSource:
    """Named bytes that can be opened any number of times.

    Attributes:
      name: The name in messages, which `str` also returns.
      opener: Returns a new stream at the start of the bytes.
    """

    name: str
    opener: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]

    def __str__(self) -> str:
        return self.name

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Opens a new stream. Errors in reading it are raised as `InputError`."""
        with translate_io_errors(self.name), self.opener() as stream:
            yield stream

    def head(self, size: int = 4096) -> bytes:
        """Returns the first `size` bytes, or all of them for -1."""
        with self.open() as stream:
            return stream.read(size)

    def iter_blocks(self) -> Iterator[bytes]:
        """Yields all the bytes, `BLOCK_BYTES` at a time."""
        with self.open() as stream:
            while block := stream.read(BLOCK_BYTES):
                yield block

    def count_bytes(self) -> int:
        """Returns the size."""
        with self.open() as stream:
            return stream.seek(0, os.SEEK_END)


@contextlib.contextmanager
def translate_io_errors(name: object) -> Iterator[None]:
    """Raises errors of the file system and of decompression as an `InputError` about `name`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name}: no such file; check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{name} cannot be read: {reason}; check the path.") from None
        raise make_damage_error(name) from None


def make_damage_error(name: object) -> InputError:
    """Returns the error for a file that is corrupt or truncated."""
    return InputError(f"{name} is damaged or cut short; copy or export it again.")


def to_byte_source(path: Path) -> ByteSource:
    """Returns the bytes of a file. A named pipe is first read to its end.

    Raises:
      InputError: The path is a folder, or cannot be reached.
    """
    with translate_io_errors(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the path of a table in it.")
        if path.exists() and not path.is_file():
            with path.open("rb") as pipe:
                return copy_stream(str(path), pipe)
    return ByteSource(str(path), lambda: path.open("rb"))


def wrap_bytes(name: str, content: bytes) -> ByteSource:
    """Returns a source of bytes that are already in memory."""
    return ByteSource(name, lambda: io.BytesIO(content))


def copy_stream(name: str, stream: IO[bytes] | IO[str]) -> ByteSource:
    """Copies a stream to a temporary file, which is deleted with the returned source."""
    handle, path = tempfile.mkstemp(prefix="zoo-input-")
    file = ByteSource(name, lambda: Path(path).open("rb"))  # noqa: SIM115
    weakref.finalize(file, Path(path).unlink, missing_ok=True)
    line_bytes = 0
    with os.fdopen(handle, "wb") as copy:
        # A stream without line breaks may never end, and its long line is refused later anyway.
        while line_bytes <= 64 * BLOCK_BYTES and (block := to_utf8(stream.read(BLOCK_BYTES))):
            copy.write(block)
            line_bytes = 0 if b"\n" in block or b"\r" in block else line_bytes + len(block)
    return file


def to_utf8(data: str | bytes) -> bytes:
    """Encodes text, and returns bytes as they are."""
    return data.encode() if isinstance(data, str) else data


def decompress(file: ByteSource) -> ByteSource:
    """Returns the content of a gzip, bzip2 or xz file, and any other file as it is.

    Raises:
      InputError: The file is damaged, or decompresses to more than the limit.
    """
    start = file.head(8)
    codec = next((codec for magic, codec in _DECOMPRESSORS.items() if re.match(magic, start)), None)
    if codec is None:
        return file

    @contextlib.contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with file.open() as packed, codec.open(packed) as stream:
            yield stream

    # The size that a file declares cannot be trusted, so it is measured.
    with file.open() as packed, codec.open(packed) as stream:
        while stream.read(BLOCK_BYTES):
            check_unpacked(file, stream.tell(), packed.tell())
    return ByteSource(file.name, opener)


def list_zip_members(file: ByteSource) -> dict[str, ByteSource]:
    """Returns the files of a zip by name. They are streamed, and never written to disk."""
    with contextlib.ExitStack() as stack, _translate_zip_errors(file):
        archive = zipfile.ZipFile(stack.enter_context(file.open()))
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        # The declared sizes suffice, since zipfile reads no more of a member than it declares.
        check_unpacked(file, sum(entry.file_size for entry in entries), file.count_bytes())
        # The archive stays open while any member is in use, so that its index is read only once.
        weakref.finalize(archive, stack.pop_all().close)

    def open_member(name: str) -> IO[bytes]:
        with _translate_zip_errors(file):
            return archive.open(name)

    names = (entry.filename for entry in entries)
    return {name: ByteSource(f"{file}/{name}", partial(open_member, name)) for name in names}


@contextlib.contextmanager
def _translate_zip_errors(file: ByteSource) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError):  # These mean a password, an unknown method or a bad index.
        raise InputError(f"{file} is a locked or damaged zip; unpack it first.") from None
