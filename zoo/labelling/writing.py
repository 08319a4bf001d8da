"""Writes rule-made labels as a manifest that can be read from its own folder."""

import os
from pathlib import Path

import pandas as pd
import tifffile

from zoo.data.image_set import ImageSet
from zoo.errors import InputError
from zoo.utils import csv_writer

_INTEGERS = {"8-bit": "u1", "16-bit": "u2"}


def choose_manifest_path(source: Path, folder: Path) -> Path:
    """Returns the new manifest's path, or raises an `InputError` if it is the input's own."""
    path = folder / "manifest.csv"
    if path.exists() and path.resolve() in (source.resolve(), (source / path.name).resolve()):
        raise InputError(f"{path} would be overwritten by its new labels: give another --out")
    return path


def write_manifest(table: pd.DataFrame, data: ImageSet, source: Path, path: Path) -> None:
    """Writes the labels as a manifest whose paths are relative to it.

    Args:
      table: The result of `label`.
      data: The labelled frames. Those that are not files of their own, as in a zip, are copied.
      source: The file or folder that `data` was read from.
      path: The manifest to write.
    """
    base, folder = (source if source.is_dir() else source.parent).resolve(), path.parent.resolve()
    if all((base / name).is_file() for name in data.paths[data.readable]):
        paths = [_relative(base / name, folder) for name in data.paths]
    else:
        paths = [
            _copy(data, i, folder) if ok else data.paths[i] for i, ok in enumerate(data.readable)
        ]
    csv_writer.write(path, table.assign(path=paths))


def _relative(file: Path, folder: Path) -> str:
    if file.drive != folder.drive:
        return file.as_posix()
    name = Path(os.path.relpath(file, folder)).as_posix()
    # A name like -1.png would be escaped as a spreadsheet formula.
    return name if name[0].isalnum() or name[0] == "." else f"./{name}"


def _copy(data: ImageSet, position: int, folder: Path) -> str:
    image = data.pixels.image(int(data.indices[position]))
    number_type = _INTEGERS.get(data.unit, "f4")
    if number_type != "f4" and image.min() < 0:
        number_type = number_type.replace("u", "i")
    name = f"labelled_frames/{position:07d}.tif"
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(folder / name, image.astype(number_type))
    return name
