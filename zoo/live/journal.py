"""The write-ahead log of a live watch: what it has received since its last checkpoint.

A broker forgets what is acknowledged, and a log file is rotated away, so a restart replays the
samples from here. An entry is a JSON object with some of these keys:

- `data`: samples, from `encode_data`.
- `position` or `moved`: the feed's position after them, from `diff_position`.
- `source`: the name of a new feed.
- `event`: an alarm that no sample caused.
- `sent`: all earlier alarms were handed to the publishers.
"""

import base64
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.live.sources.folder import reload_frame
from zoo.readers.tables import TableOptions
from zoo.utils.files import JsonDict, sync_folders

_CHECKSUM_BYTES = 9  # A line begins with eight hexadecimal digits and a space.


class Journal:
    """An append-only file in which each line is a CRC-32 and a JSON entry.

    Attributes:
      path: The file, which need not exist yet.
      size: How many bytes have been replayed or written.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, 0

    def replay(self) -> Iterator[JsonDict]:
        """Yields the intact entries, then cuts off a torn last one: it was never acknowledged."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            for line in file:
                if line != _format_line(line[_CHECKSUM_BYTES:-1]):
                    break
                self.size += len(line)
                yield json.loads(line[_CHECKSUM_BYTES:])
        os.truncate(self.path, self.size)

    def write(self, entry: JsonDict, sync: bool = True) -> None:
        """Appends an entry. With `sync`, it returns only once the entry is on disk."""
        self.path.parent.mkdir(exist_ok=True)
        line = _format_line(json.dumps(entry, separators=(",", ":")).encode())
        try:
            with self.path.open("ab") as file:
                file.write(line)
                file.flush()
                if sync:
                    os.fsync(file.fileno())
        except OSError as error:  # The error of a full disk names no file.
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        if not self.size:
            sync_folders(self.path.parent, self.path.parent.parent)
        self.size += len(line)


def _format_line(text: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(text), text)


def diff_position(old: JsonDict | None, new: JsonDict | None) -> JsonDict:
    """Returns an entry with only what changed in a feed's position, which can be large."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        moved = {key: value for key, value in new.items() if value != old[key]}
        return {"moved": moved} if moved else {}
    return {} if old == new else {"position": new}


def patch_position(old: JsonDict | None, entry: JsonDict) -> JsonDict | None:
    """Returns the position after an entry. This is the inverse of `diff_position`."""
    return old | entry["moved"] if "moved" in entry else entry.get("position", old)


def encode_data(data: Data) -> JsonDict:
    """Returns samples as JSON. Rows are stored exactly, and a frame only by its path."""
    saved: JsonDict = {"source": data.source}
    if data.times is not None:
        saved |= {"times": data.times.as_unit("ns").asi8.tolist(), "utc": bool(data.times.tz)}
    if isinstance(data, ImageSet):
        return saved | {"paths": data.paths.tolist(), "problems": data.problems.tolist()}
    return saved | {
        "names": data.names,
        "values": base64.b64encode(data.values.astype("<f8").tobytes()).decode(),
        "labels": None if data.labels is None else data.labels.tolist(),
        "assets": None if data.assets is None else data.assets.tolist(),
        "asset_column": data.asset_column,
    }


def decode_data(saved: JsonDict, options: TableOptions, unit: str) -> Data:
    """Inverts `encode_data`. A frame is read from its file again, with `options` and `unit`."""
    times = None
    if "times" in saved:
        times = pd.DatetimeIndex(np.array(saved["times"], "M8[ns]"))
        times = times.tz_localize("UTC") if saved["utc"] else times
    if "paths" in saved:
        folder = Path(saved["source"])
        return reload_frame(folder, saved["paths"][0], saved["problems"][0], times, options, unit)
    values = np.frombuffer(base64.b64decode(saved["values"]), "<f8")
    return SignalTable(
        tuple(saved["names"]),
        values.reshape(-1, len(saved["names"])).copy(),
        times,
        None if saved["labels"] is None else np.array(saved["labels"], np.int8),
        source=saved["source"],
        assets=None if saved["assets"] is None else np.array(saved["assets"], object),
        asset_column=saved["asset_column"],
    )
