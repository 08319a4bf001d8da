"""Bytes that can be read more than once: a file, a pipe, or what is packed in either."""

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
from pathlib import Path
from typing import IO, Any

from zoo.errors import InputError
from zoo.readers.tables.limits import check_unpacked

BLOCK_BYTES = 1 << 20
_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)


@dataclasses.dataclass(frozen=True, eq=False)
class ByteSource:
    """Named bytes. Each call of `opener` gives a stream of its own."""

    name: str
    opener: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]

    def __str__(self) -> str:
        return self.name

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with own_errors(self.name), self.opener() as file:
            yield file

    def head(self, size: int = 4096) -> bytes:
        with self.open() as file:
            return file.read(size)

    def iter_blocks(self) -> Iterator[bytes]:
        with self.open() as file:
            while block := file.read(BLOCK_BYTES):
                yield block

    def size(self) -> int:
        with self.open() as file:
            return file.seek(0, os.SEEK_END)


@contextlib.contextmanager
def own_errors(name: object) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name}: no such file; check the path.") from None
    except (OSError, *_DAMAGE) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{name} cannot be read: {reason}; check the path.") from None
        raise damaged(name) from None


def damaged(name: object) -> InputError:
    return InputError(f"{name} is damaged or cut short; copy or export it again.")


def to_byte_source(file: Path | ByteSource) -> ByteSource:
    if isinstance(file, ByteSource):
        return file
    with own_errors(file):
        if file.is_dir():
            raise InputError(f"{file} is a folder; give the path of a table in it.")
        if file.exists() and not file.is_file():
            with file.open("rb") as pipe:
                return blob_of_stream(str(file), pipe)
    return ByteSource(str(file), lambda: file.open("rb"))


def wrap_bytes(name: str, content: bytes) -> ByteSource:
    return ByteSource(name, lambda: io.BytesIO(content))


def blob_of_stream(name: str, stream: IO[Any]) -> ByteSource:
    """Reads the stream to its end, into a temporary file that goes when the blob does."""
    handle, path = tempfile.mkstemp(prefix="zoo-input-")
    blob = ByteSource(name, lambda: Path(path).open("rb"))  # noqa: SIM115
    weakref.finalize(blob, Path(path).unlink, missing_ok=True)
    unbroken = 0
    with os.fdopen(handle, "wb") as copy:
        while block := stream.read(BLOCK_BYTES):
            block = block.encode() if isinstance(block, str) else block
            copy.write(block)
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if unbroken > 64 * BLOCK_BYTES:  # The reader will refuse it, and it may never end.
                break
    return blob


def decompress(blob: ByteSource) -> ByteSource:
    """What a gzip, bzip2 or xz file holds, measured against the limit; else the blob itself."""
    head = blob.head(8)
    unpack = next((unpack for start, unpack in _PACKERS.items() if re.match(start, head)), None)
    if unpack is None:
        return blob

    @contextlib.contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with blob.open() as packed, unpack(packed) as file:
            yield file

    with blob.open() as packed, unpack(packed) as file:
        size = 0
        while block := file.read(BLOCK_BYTES):  # The size that it declares cannot be trusted.
            size += len(block)
            check_unpacked(blob, size, packed.tell())
    return ByteSource(blob.name, opener)


def zip_members(blob: ByteSource) -> dict[str, ByteSource]:
    """The files of a zip by name. They are streamed, and never written to disk."""

    with contextlib.ExitStack() as stack, _zip_errors(blob):
        archive = zipfile.ZipFile(stack.enter_context(blob.open()))
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        # zipfile reads no more of a member than it declares.
        check_unpacked(blob, sum(entry.file_size for entry in entries), blob.size())
        weakref.finalize(archive, stack.pop_all().close)  # One index serves all the members.

    def member(entry: zipfile.ZipInfo) -> ByteSource:
        def opener() -> IO[bytes]:
            with _zip_errors(blob):
                return archive.open(entry)

        return ByteSource(f"{blob}/{entry.filename}", opener)

    return {entry.filename: member(entry) for entry in entries}


@contextlib.contextmanager
def _zip_errors(blob: ByteSource) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError):  # A password, an unknown method or a broken index.
        raise InputError(f"{blob} is a locked or damaged zip; unpack it first.") from None
