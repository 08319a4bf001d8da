"""Reads a set of images from any source."""

import collections
import dataclasses
import os
import posixpath
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import numpy.typing as npt
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.errors import InputError
from zoo.readers.images.arrays import from_arrays
from zoo.readers.images.cache import Frame, decode_once
from zoo.readers.images.decoding import is_image_name, is_text_name
from zoo.readers.images.files import Files, Folder, expand_home, locate
from zoo.readers.images.folders import list_file, list_folder, list_names, natural_sort_key
from zoo.readers.images.grey import unit_named
from zoo.readers.images.listing import Listing, assemble, grouped_notes
from zoo.readers.images.manifest import list_manifest
from zoo.readers.images.pixels import NO_IMAGE
from zoo.readers.images.recognition import find_matrices, is_manifest, paths_given
from zoo.readers.images.times import frame_times
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions

ImageSource: TypeAlias = (
    str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame | npt.ArrayLike
)
_MOST_STRAYS = 0.1  # The share of images in another unit that are skipped; more are refused.


def read_images(
    source: ImageSource, options: TableOptions = DEFAULT_OPTIONS, unit: str = "", **columns: Any
) -> ImageSet:
    """Reads a manifest, a folder, a zip, one file, a list or pattern of files, or an array.

    An image that cannot be read keeps its place, with the reason in `problems`, and a warning.

    Args:
      source: What to read.
      options: How manifests, times and matrices are read.
      unit: What the numbers of arrays, or of 16-bit or float files, mean.
      **columns: For arrays, the other arguments of `from_arrays`.

    Raises:
      InputError: If no image can be read, their units differ, or the manifest is at fault.
    """
    if options.asset_column:
        raise InputError(
            "--asset_column is for tables of signals, and these are images: give each camera a "
            "model of its own, or name the cameras in a manifest's `site` column."
        )
    paths = paths_given(source)
    if paths is None and not isinstance(source, str | os.PathLike | pd.DataFrame):
        return from_arrays(cast(Any, source), unit=unit, options=options, **columns)
    if columns:
        raise InputError(
            f"{', '.join(columns)} can be given with arrays; for files, use a manifest."
        )
    if isinstance(source, pd.DataFrame):
        data = _decode(Folder(Path()), list_manifest(source, options), options, "the data")
    elif paths is not None:
        data = _read_files(
            paths, options, None if isinstance(source, list | tuple) else str(source)
        )
    else:
        path = expand_home(str(source))
        with locate(path) as (files, name):
            if name is None:
                files, listing = list_folder(files, options)
            else:
                listing = list_file(files, name, options)
            data = _decode(files, listing, options, str(path))
    return _with_unit(data, unit_named(unit)) if unit else data


def _read_files(paths: list[str], options: TableOptions, pattern: str | None) -> ImageSet:
    files = Folder(Path())
    if pattern:
        matrices = set(find_matrices(files, paths))
        images = [path for path in paths if path in matrices or is_image_name(path)]
        paths = sorted(images or paths, key=natural_sort_key)
    if not paths:
        raise InputError(f"{pattern} matches no file; check the pattern.")
    if Path(paths[0]).is_dir() or is_manifest(files, paths[0]):
        if len(paths) == 1:
            return read_images(paths[0], options)
        raise InputError(f"{paths[0]} is a set of images by itself; give one such set at a time.")
    common = posixpath.dirname(os.path.commonprefix(paths))  # noqa: RUF071 (they may be mixed)
    source = pattern or (paths[0] if len(paths) == 1 else "the list of files")
    return _decode(files, list_names(paths, common), options, source)


def _with_unit(data: ImageSet, unit: str) -> ImageSet:
    if data.unit not in (unit, "16-bit", "float"):
        raise InputError(f"{data.source} has {data.unit} images, not {unit} ones; leave out unit.")
    return dataclasses.replace(data, unit=unit)


def _decode(files: Files, listing: Listing, options: TableOptions, source: str) -> ImageSet:
    """A row of the listing becomes all its file's frames, or the one that `stack.tif#3` names."""
    wanted = [_file_and_frame(path) for path in listing.paths]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(name for name, _ in wanted))}
    pixels, stored = decode_once(files, list(numbers), options.decimal)
    starts = np.searchsorted([frame.file for frame in stored], range(len(numbers) + 1)).tolist()

    rows, paths, names, frames, places = [], [], [], [], []
    for row, (name, chosen) in enumerate(wanted):
        start = starts[numbers[name]]
        count = starts[numbers[name] + 1] - start
        for i in range(count) if chosen is None else [chosen]:
            absent = Frame(0, stored[start + count - 1].problem or f"the last frame is {count - 1}")
            rows.append(row)
            paths.append(f"{name}#{i}" if count > 1 and chosen is None else listing.paths[row])
            names.append(name if count == 1 else "")
            frames.append(stored[start + i] if i < count else absent)
            places.append(start + i if i < count else -1)

    unit, problems = _one_unit(paths, frames, source)
    readable = np.array(problems) == ""
    slots = np.where(readable[:, None], pixels.slots[places], NO_IMAGE)
    listing = _with_contents(listing.take(np.array(rows)), paths, frames)
    if listing.times is None:
        times, doubt = frame_times(names, [frame.time for frame in frames], readable, options)
        notes = [*listing.notes, doubt] if doubt else listing.notes
        listing = dataclasses.replace(listing, times=times, notes=notes)
    return assemble(listing, dataclasses.replace(pixels, slots=slots), problems, unit, source)


def _file_and_frame(path: str) -> tuple[str, int | None]:
    found = re.fullmatch(r"(.+)#([0-9]{1,9})", path)
    is_frame = found and (is_image_name(found[1]) or is_text_name(found[1]))
    return (found[1], int(found[2])) if found and is_frame else (path, None)


def _one_unit(paths: Sequence[str], frames: Sequence[Frame], source: str) -> tuple[str, list[str]]:
    """The set's unit, and each frame's problem, which may be that it has another."""
    counts = collections.Counter(frame.unit for frame in frames if not frame.problem)
    unit = max(counts, key=counts.__getitem__, default="")
    if counts and counts.total() - counts[unit] >= _MOST_STRAYS * counts.total():
        units = [frame.unit for frame in frames]
        both = " but ".join(f"{paths[units.index(u)]!r} is {u}" for u, _ in counts.most_common(2))
        raise InputError(f"{source}: {both}; keep one kind, or choose with a pattern like *.tif.")
    return unit, [
        frame.problem or ("" if frame.unit == unit else f"it is {frame.unit}, and most are {unit}")
        for frame in frames
    ]


def _with_contents(listing: Listing, paths: list[str], frames: Sequence[Frame]) -> Listing:
    """With what the files say of themselves. A manifest's or a folder's label comes first."""
    labels = np.array([frame.label for frame in frames], np.int8)
    if listing.labels is not None:
        labels = np.where(listing.labels < 0, labels, listing.labels)
    return dataclasses.replace(
        listing,
        paths=paths,
        labels=labels,
        phases=[frame.phase for frame in frames],
        notes=[*listing.notes, *grouped_notes(paths, (frame.notes for frame in frames))],
    )
