"""What a live watch has taken in since its last checkpoint, written before it is judged.

A broker forgets what is acknowledged and a log file is rotated away, so a restart reads it here.
"""

import base64
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import SignalTable
from zoo.live.sources.folder import read_again
from zoo.readers.tables import TableOptions
from zoo.utils import files


class Journal:
    """Lines of a checksum and JSON."""

    def __init__(self, path: Path) -> None:
        self.path, self.bytes = path, 0

    def entries(self) -> Iterator[dict[str, Any]]:
        """Those that are whole. A torn one at the end was never acknowledged, and is cut off."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            for line in file:
                if line != _line(line[9:-1]):
                    break
                self.bytes += len(line)
                yield json.loads(line[9:])
        os.truncate(self.path, self.bytes)

    def write(self, entry: Mapping[str, Any], sync: bool = True) -> None:
        self.path.parent.mkdir(exist_ok=True)
        line = _line(json.dumps(entry, separators=(",", ":")).encode())
        try:
            with self.path.open("ab") as file:
                file.write(line)
                file.flush()
                if sync:
                    os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        if not self.bytes:
            files.sync_folders(self.path.parent, self.path.parent.parent)
        self.bytes += len(line)


def _line(text: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(text), text)


def change(old: Any, new: Any) -> dict[str, Any]:
    """The part of an entry that `changed` turns one position into the next by."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        moved = {key: value for key, value in new.items() if value != old[key]}
        return {"moved": moved} if moved else {}
    return {} if old == new else {"position": new}


def changed(old: Any, entry: Mapping[str, Any]) -> Any:
    return old | entry["moved"] if "moved" in entry else entry.get("position", old)


def encode(data: Data) -> dict[str, Any]:
    """Rows whole, and frames by their files."""
    saved: dict[str, Any] = {"source": data.source}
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


def decode(saved: Mapping[str, Any], options: TableOptions, unit: str) -> Data:
    times = None
    if "times" in saved:
        times = pd.DatetimeIndex(np.array(saved["times"], "M8[ns]"))
        times = times.tz_localize("UTC") if saved["utc"] else times
    if "paths" in saved:
        folder = Path(saved["source"])
        return read_again(folder, saved["paths"][0], saved["problems"][0], times, options, unit)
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
