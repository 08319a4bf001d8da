"""Decodes a list of files once, into one file that later runs map into memory.

An entry is the images end to end, an index in JSON, the index's offset, and a checksum of all that.
"""

import contextlib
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
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import UInt8

from zoo.data.images.decoding import UnreadableError, decode
from zoo.data.images.files import MOST_UNPACKED_BYTES, Files
from zoo.data.images.pixels import NO_IMAGE, PackedPixels, slot_of
from zoo.errors import InputError

MOST_CACHE_BYTES = 20 << 30
_VERSION = 1  # Raise it whenever a file would decode differently.
_TRAILER = struct.Struct("<QI")
_BLOCK_BYTES = 1 << 20
_ABANDONED_SECONDS = 24 * 3600


class Cached(NamedTuple):
    """The files' pixels, why each could not be read, and the time that each gives, in ISO 8601."""

    pixels: PackedPixels
    problems: list[str]
    times: list[str | None]
    unit: str


def decode_once(files: Files, names: Sequence[str]) -> Cached:
    """From the cache if none of the files has changed."""
    folder, key = _cache_folder(), _key(files, names)
    if folder is not None:
        entry = folder / f"{key}.pixels"
        with contextlib.suppress(OSError):
            return _load(entry) or _build(entry, files, names)
    try:  # The cache is read-only or full.
        with tempfile.TemporaryFile() as file:
            _write(file, files, names)
            return _open(file)
    except OSError as error:
        raise InputError(
            f"{files.root}: its decoded images cannot be stored: {error.strerror}; "
            "set XDG_CACHE_HOME to a folder with room."
        ) from None


def _cache_folder() -> Path | None:
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "energy-anomaly-zoo" / "images"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The latter where the user has no home.
        return None
    return folder


def _key(files: Files, names: Sequence[str]) -> str:
    decoder = _VERSION, importlib.metadata.version("pillow")
    digest = hashlib.sha256(ascii((decoder, str(files.root.resolve()))).encode())
    for name in names:
        digest.update(ascii((name, files.stamp(name))).encode())
    return digest.hexdigest()[:32]


def _load(entry: Path) -> Cached | None:
    """None if the entry is missing or damaged."""
    with contextlib.suppress(OSError), entry.open("rb") as file:
        if _is_intact(file):
            with contextlib.suppress(OSError):
                os.utime(entry)  # The least recently used are pruned first.
            return _open(file)
    return None


def _build(entry: Path, files: Files, names: Sequence[str]) -> Cached:
    """Other processes see the whole entry or none. If two build it, either will do."""
    handle, draft = tempfile.mkstemp(".draft", dir=entry.parent)
    try:
        with os.fdopen(handle, "w+b") as file:
            is_lasting = _write(file, files, names)
            cached = _open(file)
        if is_lasting:
            with contextlib.suppress(OSError):
                Path(draft).replace(entry)
                _prune(entry)
        return cached
    finally:
        with contextlib.suppress(OSError):
            Path(draft).unlink()


def _write(file: IO[bytes], files: Files, names: Sequence[str]) -> bool:
    """False if a file was out of reach, which it may not be the next time."""
    from tqdm import tqdm

    slots, problems = [NO_IMAGE] * len(names), [""] * len(names)
    times: list[str | None] = [None] * len(names)
    first_of_unit: dict[str, str] = {}
    offset, checksum, is_lasting = 0, 0, True
    with tqdm(names, "Decoding", unit=" images", disable=None, leave=False, delay=0.5) as bar:
        for i, name in enumerate(bar):
            try:
                image, unit, taken = decode(files.read(name), name)
            except UnreadableError as error:
                problems[i] = str(error)
                continue
            except OSError as error:
                problems[i], is_lasting = error.strerror or str(error), False
                continue
            first_of_unit.setdefault(unit, name)
            _check_set(files, first_of_unit, offset + image.nbytes)
            slots[i], times[i] = slot_of(image, offset), taken and taken.isoformat()
            data = image.tobytes()
            offset, checksum = offset + file.write(data), zlib.crc32(data, checksum)
    index = json.dumps([slots, problems, times, next(iter(first_of_unit), "")]).encode()
    checksum = zlib.crc32(index + struct.pack("<Q", offset), checksum)
    file.write(index + _TRAILER.pack(offset, checksum))
    file.flush()
    return is_lasting


def _check_set(files: Files, first_of_unit: dict[str, str], size: int) -> None:
    if len(first_of_unit) > 1:
        both = " but ".join(f"{name!r} is {unit}" for unit, name in first_of_unit.items())
        raise InputError(f"{files.root}: {both}; keep images of one kind in a set.")
    if size > MOST_UNPACKED_BYTES:
        limit = MOST_UNPACKED_BYTES >> 30
        raise InputError(f"{files.root} decodes to over {limit} GiB; split it into several sets.")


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
    slots, problems, times, unit = json.loads(file.read(end - start))
    # Held open, the pixels outlive the entry if another process prunes or replaces it.
    handle = os.dup(file.fileno())

    def open_buffer() -> UInt8[np.ndarray, " bytes"]:
        return np.frombuffer(mmap.mmap(handle, 0, access=mmap.ACCESS_READ), np.uint8)

    weakref.finalize(open_buffer, os.close, handle)
    return Cached(PackedPixels(open_buffer, np.array(slots, np.int64)), problems, times, unit)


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
