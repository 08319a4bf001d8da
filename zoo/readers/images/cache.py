"""Decodes a list of files once, into one cache entry that later runs map into memory.

An entry holds the images end to end, an index in JSON, the index's offset, and a CRC of all that.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import mmap
import os
import struct
import tempfile
import time
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from zoo.errors import InputError
from zoo.readers.images.decoding import decode
from zoo.readers.images.files import Files, make_cache_folder
from zoo.readers.images.grey import NO_PIXELS, DecodedImage
from zoo.readers.images.limits import UnreadableError, find_unpacking_problem
from zoo.readers.images.pixels import PackedPixels, make_slot

MAX_CACHE_BYTES = 20 << 30
_VERSION = 4  # Raise this whenever a file would decode differently, or the index changes.
_SMALL_BYTES = 4 << 20
_TRAILER = struct.Struct("<QI")
_BLOCK_BYTES = 1 << 20
_MAX_DRAFT_SECONDS = 24 * 3600


class DecodedFiles(NamedTuple):
    """All frames of some files. Each file has at least one, if only to hold its problem.

    Attributes:
      pixels: The frames' pixels.
      frames: All else that is known of each frame.
      ranges: The indices of each file's frames, by the file's name.
    """

    pixels: PackedPixels
    frames: list[DecodedImage]
    ranges: dict[str, range]


def decode_cached(files: Files, names: Sequence[str], decimal: str | None = None) -> DecodedFiles:
    """Decodes files, or loads them from the cache if none has changed.

    Args:
      files: The folder or zip that holds them.
      names: Their names, each once.
      decimal: The decimal mark of matrices in text, or None to detect it.

    Raises:
      InputError: If the decoded images are too large, or there is no room for them.
    """
    key = hashlib.sha256(ascii((_list_versions(), decimal, str(files.root.resolve()))).encode())
    size = 0
    for name in names:
        key.update(ascii((name, status := files.stat(name))).encode())
        size += status[0] if status else 0
    write = functools.partial(_write_entry, files=files, names=names, decimal=decimal, size=size)
    # A single small file is not cached, or a live camera would leave an entry for every frame.
    if (len(names) > 1 or size > _SMALL_BYTES) and (folder := make_cache_folder()):
        entry = folder / f"{key.hexdigest()[:32]}.pixels"
        with contextlib.suppress(OSError):
            return _load_entry(entry) or _build_entry(entry, write)
    try:  # A temporary file also serves if the cache is read-only or full.
        with tempfile.TemporaryFile() as file:
            write(file)
            return _read_entry(file)
    except OSError as error:
        raise InputError(
            f"{files.root}: its decoded images cannot be stored: {error.strerror}; "
            "set XDG_CACHE_HOME to a folder with room."
        ) from None


@functools.cache
def _list_versions() -> list[object]:
    versions: list[object] = [_VERSION]
    for library in ("pillow", "tifffile", "imagecodecs", "flyr"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append((library, importlib.metadata.version(library)))
    return versions


def _load_entry(entry: Path) -> DecodedFiles | None:
    """Returns the entry's content, or None if it is missing or damaged."""
    with contextlib.suppress(OSError), entry.open("rb") as file:
        checked_bytes, checksum = os.fstat(file.fileno()).st_size - 4, 0
        for start in range(0, checked_bytes, _BLOCK_BYTES):
            checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, checked_bytes - start)), checksum)
        if checked_bytes + 4 > _TRAILER.size and file.read() == struct.pack("<I", checksum):
            with contextlib.suppress(OSError):
                os.utime(entry)  # Pruning removes the least recently used entries first.
            return _read_entry(file)
    return None


def _build_entry(entry: Path, write: Callable[[IO[bytes]], bool]) -> DecodedFiles:
    """Writes an entry atomically. If two processes build the same one, either result will do."""
    handle, draft = tempfile.mkstemp(".draft", dir=entry.parent)
    try:
        with os.fdopen(handle, "w+b") as file:
            is_reusable, decoded = write(file), _read_entry(file)
        if is_reusable:
            with contextlib.suppress(OSError):
                Path(draft).replace(entry)
                _prune(entry)
        return decoded
    finally:
        with contextlib.suppress(OSError):
            Path(draft).unlink()


def _write_entry(
    file: IO[bytes], files: Files, names: Sequence[str], decimal: str | None, size: int
) -> bool:
    """Decodes files of `size` bytes in all. Returns False if one failed that may not next time."""
    from tqdm import tqdm

    slots: list[tuple[int, ...]] = []
    frames, ranges = [], {}
    offset, checksum, is_reusable = 0, 0, True
    with tqdm(names, "Decoding", unit=" files", disable=None, leave=False, delay=0.5) as progress:
        for name in progress:
            start = len(slots)
            for frame in _decode_file(files, name, decimal):
                if isinstance(frame, OSError):
                    frame, is_reusable = DecodedImage(problem=frame.strerror or str(frame)), False
                if problem := find_unpacking_problem(offset + frame.image.nbytes, size):
                    raise InputError(f"{files.root / name}: with it the set {problem}; split it.")
                slots.append(make_slot(frame.image, offset))
                frames.append(frame[1:])
                data = frame.image.tobytes()
                offset, checksum = offset + file.write(data), zlib.crc32(data, checksum)
            ranges[name] = start, len(slots)
    index = json.dumps([slots, frames, ranges]).encode()
    checksum = zlib.crc32(index + struct.pack("<Q", offset), checksum)
    file.write(index + _TRAILER.pack(offset, checksum))
    file.flush()
    return is_reusable


def _decode_file(files: Files, name: str, decimal: str | None) -> Iterator[DecodedImage | OSError]:
    """Yields a file's frames. An OSError is yielded, so that it is not taken for the cache's."""
    try:
        with files.open(name) as file:
            yield from decode(file, name, decimal)
    except UnreadableError as error:
        yield DecodedImage(problem=str(error))
    except OSError as error:
        yield error


def _read_entry(file: IO[bytes]) -> DecodedFiles:
    end = file.seek(-_TRAILER.size, os.SEEK_END)
    start = file.seek(_TRAILER.unpack(file.read())[0])
    slots, frames, ranges = json.loads(file.read(end - start))
    return DecodedFiles(
        PackedPixels(_keep_bytes(file, end), np.array(slots)),
        [DecodedImage(NO_PIXELS, *fields) for fields in frames],
        {name: range(*bounds) for name, bounds in ranges.items()},
    )


def _keep_bytes(file: IO[bytes], size: int) -> Callable[[], np.ndarray]:
    """Returns a function that gives the file's bytes, even after it is closed or deleted."""
    if size <= _SMALL_BYTES:  # Many small sets would otherwise use up the process's open files.
        file.seek(0)
        return functools.partial(np.frombuffer, file.read(), np.uint8)
    handle = os.dup(file.fileno())

    def open_buffer() -> np.ndarray:
        return np.frombuffer(mmap.mmap(handle, 0, access=mmap.ACCESS_READ), np.uint8)

    weakref.finalize(open_buffer, os.close, handle)
    return open_buffer


def _prune(newest: Path) -> None:
    """Removes the least recently used entries past the limit, and drafts of killed processes."""
    others = []
    for path in newest.parent.iterdir():
        with contextlib.suppress(OSError):
            status = path.stat()
            if path.suffix == ".pixels" and path != newest:
                others.append((status.st_mtime, status.st_size, path))
            elif path.suffix == ".draft" and time.time() - status.st_mtime > _MAX_DRAFT_SECONDS:
                path.unlink()
    total = newest.stat().st_size
    for _, size, path in sorted(others, reverse=True):
        if (total := total + size) > MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
