"""Decodes a list of files once, into one file that later runs map into memory.

An entry is the images end to end, an index in JSON, the index's offset, and a checksum of all that.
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
from jaxtyping import UInt8

from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.images.decoding import decode
from zoo.readers.images.files import Files, cache_folder
from zoo.readers.images.grey import Decoded
from zoo.readers.images.limits import UnreadableError, excess
from zoo.readers.images.pixels import NO_IMAGE, PackedPixels, slot_of

MOST_CACHE_BYTES = 20 << 30
_VERSION = 3  # Raise it whenever a file would decode differently.
_SMALL_BYTES = 4 << 20
_TRAILER = struct.Struct("<QI")
_BLOCK_BYTES = 1 << 20
_ABANDONED_SECONDS = 24 * 3600


class Frame(NamedTuple):
    """What is known of one image: which of the files it is in, and the fields of `Decoded`."""

    file: int
    problem: str = ""
    unit: str = ""
    time: str = ""
    label: int = UNLABELLED
    phase: str = ""
    notes: Sequence[str] = ()


class Cached(NamedTuple):
    """Each file has at least one frame, if only to say why it cannot be read."""

    pixels: PackedPixels
    frames: list[Frame]


_Writer = Callable[[IO[bytes]], bool]


def decode_once(files: Files, names: Sequence[str], decimal: str | None = None) -> Cached:
    """From the cache if none of the files has changed."""
    digest = hashlib.sha256(ascii((_decoders(), decimal, str(files.root.resolve()))).encode())
    stored = 0
    for name in names:
        digest.update(ascii((name, stamp := files.stamp(name))).encode())
        stored += stamp[0] if stamp else 0
    write = functools.partial(_write, files=files, names=names, decimal=decimal, stored=stored)
    # A live camera would leave an entry for every frame.
    if (len(names) > 1 or stored > _SMALL_BYTES) and (folder := cache_folder()):
        entry = folder / f"{digest.hexdigest()[:32]}.pixels"
        with contextlib.suppress(OSError):
            return _load(entry) or _build(entry, write)
    try:  # Also where the cache is read-only or full.
        with tempfile.TemporaryFile() as file:
            write(file)
            return _open(file)
    except OSError as error:
        raise InputError(
            f"{files.root}: its decoded images cannot be stored: {error.strerror}; "
            "set XDG_CACHE_HOME to a folder with room."
        ) from None


@functools.cache
def _decoders() -> list[object]:
    versions: list[object] = [_VERSION]
    for library in ("pillow", "tifffile", "imagecodecs", "flyr"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append((library, importlib.metadata.version(library)))
    return versions


def _load(entry: Path) -> Cached | None:
    """None if the entry is missing or damaged."""
    with contextlib.suppress(OSError), entry.open("rb") as file:
        if _is_intact(file):
            with contextlib.suppress(OSError):
                os.utime(entry)  # The least recently used are pruned first.
            return _open(file)
    return None


def _build(entry: Path, write: _Writer) -> Cached:
    """Other processes see the whole entry or none. If two build it, either will do."""
    handle, draft = tempfile.mkstemp(".draft", dir=entry.parent)
    try:
        with os.fdopen(handle, "w+b") as file:
            is_lasting = write(file)
            cached = _open(file)
        if is_lasting:
            with contextlib.suppress(OSError):
                Path(draft).replace(entry)
                _prune(entry)
        return cached
    finally:
        with contextlib.suppress(OSError):
            Path(draft).unlink()


def _write(
    file: IO[bytes], files: Files, names: Sequence[str], decimal: str | None, stored: int
) -> bool:
    """False if a file was out of reach, which it may not be the next time."""
    from tqdm import tqdm

    slots, frames = [], []
    offset, checksum, is_lasting = 0, 0, True
    with tqdm(names, "Decoding", unit=" files", disable=None, leave=False, delay=0.5) as bar:
        for i, name in enumerate(bar):
            for found in _decoded(files, name, decimal):
                if not isinstance(found, Decoded):
                    is_lasting &= isinstance(found, str)
                    slots.append(NO_IMAGE)
                    frames.append(Frame(i, getattr(found, "strerror", None) or str(found)))
                    continue
                if problem := excess(offset + found.image.nbytes, stored):
                    raise InputError(f"{files.root / name}: with it the set {problem}; split it.")
                slots.append(slot_of(found.image, offset))
                frames.append(Frame(i, "", *found[1:]))
                data = found.image.tobytes()
                offset, checksum = offset + file.write(data), zlib.crc32(data, checksum)
    index = json.dumps([slots, frames]).encode()
    checksum = zlib.crc32(index + struct.pack("<Q", offset), checksum)
    file.write(index + _TRAILER.pack(offset, checksum))
    file.flush()
    return is_lasting


def _decoded(files: Files, name: str, decimal: str | None) -> Iterator[Decoded | str | OSError]:
    try:
        with files.open(name) as file:
            yield from decode(file, name, decimal)
    except UnreadableError as error:
        yield str(error)
    except OSError as error:
        yield error


def _is_intact(file: IO[bytes]) -> bool:
    size = os.fstat(file.fileno()).st_size
    checked, checksum = size - 4, 0
    for start in range(0, checked, _BLOCK_BYTES):
        checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, checked - start)), checksum)
    return size > _TRAILER.size and file.read() == struct.pack("<I", checksum)


def _open(file: IO[bytes]) -> Cached:
    end = file.seek(-_TRAILER.size, os.SEEK_END)
    start, _ = _TRAILER.unpack(file.read())
    file.seek(start)
    slots, frames = json.loads(file.read(end - start))
    pixels = PackedPixels(
        _in_memory(file) if end <= _SMALL_BYTES else _mapped(file), np.array(slots)
    )
    return Cached(pixels, [Frame(*frame) for frame in frames])


def _in_memory(file: IO[bytes]) -> Callable[[], UInt8[np.ndarray, " bytes"]]:
    """So that many small sets do not use up the process's open files."""
    file.seek(0)
    return functools.partial(np.frombuffer, file.read(), np.uint8)


def _mapped(file: IO[bytes]) -> Callable[[], UInt8[np.ndarray, " bytes"]]:
    # Held open, the pixels outlive the entry if another process prunes or replaces it.
    handle = os.dup(file.fileno())

    def open_buffer() -> UInt8[np.ndarray, " bytes"]:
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
            elif path.suffix == ".draft" and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                path.unlink()
    total = newest.stat().st_size
    for _, size, path in sorted(others, reverse=True):
        total += size
        if total > MOST_CACHE_BYTES:
            path.unlink(missing_ok=True)
