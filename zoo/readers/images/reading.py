"""Reads a set of images from any source."""

import collections
import dataclasses
import os
import posixpath
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.errors import InputError
from zoo.readers.images.arrays import from_arrays
from zoo.readers.images.cache import decode_cached
from zoo.readers.images.decoding import is_image_name, is_text_name
from zoo.readers.images.files import Files, Folder, open_path
from zoo.readers.images.folders import list_file, list_folder, list_paths, natural_sort_key
from zoo.readers.images.grey import DecodedImage, normalise_unit
from zoo.readers.images.listing import Listing, assemble, summarise_notes
from zoo.readers.images.manifest import list_manifest
from zoo.readers.images.pixels import NO_IMAGE, PackedPixels
from zoo.readers.images.recognition import FilePath, expand_paths, find_images, is_manifest
from zoo.readers.images.times import infer_times
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions
from zoo.readers.tables.sources import expand_home

# Images in a minority unit count as unreadable. From this share on, the whole set is refused.
_MAX_OTHER_UNIT_SHARE = 0.1


def read_images(
    source: FilePath | Sequence[FilePath] | pd.DataFrame | npt.ArrayLike,
    options: TableOptions = DEFAULT_OPTIONS,
    unit: str = "",
    **columns: npt.ArrayLike | None,
) -> ImageSet:
    """Reads images, in time order if they have times.

    An image that cannot be read causes a warning. It keeps its place, with the reason in
    `ImageSet.problems`.

    Args:
      source: A manifest as a file or DataFrame, a folder, a zip, one image file, a list or glob
        pattern of files, or an array.
      options: How manifests, times and matrices are parsed.
      unit: The unit of an array's numbers, or of those in 16-bit or float files.
      **columns: For an array, the labels and other columns that `from_arrays` takes.

    Raises:
      InputError: If no image can be read, their units differ, or the manifest is invalid.
    """
    if options.asset_column:
        raise InputError(
            "--asset_column is for tables of signals, and these are images: give each camera a "
            "model of its own, or name the cameras in a manifest's `site` column."
        )
    paths = expand_paths(source)
    if paths is None and not isinstance(source, str | os.PathLike | pd.DataFrame):
        return from_arrays(source, unit=unit, options=options, **columns)
    if given := ", ".join(columns):
        raise InputError(f"{given} can be given with arrays; for files, use a manifest.")
    if isinstance(source, pd.DataFrame):
        data = _read_listing(Folder(Path()), list_manifest(source, options), options, "the data")
    elif paths is not None:
        data = _read_files(paths, options, "" if isinstance(source, list | tuple) else str(source))
    else:
        with open_path(path := expand_home(str(source))) as (files, name):
            if name is None:
                files, listing = list_folder(files, options)
            else:
                listing = list_file(files, name, options)
            data = _read_listing(files, listing, options, str(path))
    if not unit:
        return data
    if data.unit not in (unit := normalise_unit(unit), "16-bit", "float"):
        raise InputError(f"{data.source} has {data.unit} images, not {unit} ones; leave out unit.")
    return dataclasses.replace(data, unit=unit)


def _read_files(paths: list[str], options: TableOptions, pattern: str) -> ImageSet:
    """Reads the matches of a `pattern` in natural order, or a list of files in its order."""
    files = Folder(Path())
    if pattern:
        paths = sorted(find_images(files, paths) or paths, key=natural_sort_key)
    if not paths:
        raise InputError(f"{pattern} matches no file; check the pattern.")
    if Path(paths[0]).is_dir() or is_manifest(files, paths[0]):
        if len(paths) == 1:
            return read_images(paths[0], options)
        raise InputError(f"{paths[0]} is a set of images by itself; give one such set at a time.")
    # `commonpath` would refuse a mix of absolute and relative paths.
    common = posixpath.dirname(os.path.commonprefix(paths))  # noqa: RUF071
    source = pattern or (paths[0] if len(paths) == 1 else "the list of files")
    return _read_listing(files, list_paths(paths, common), options, source)


def _read_listing(files: Files, listing: Listing, options: TableOptions, source: str) -> ImageSet:
    """Decodes a listing. A row gives all frames of its file, or the one that `a.tif#3` names."""
    requests = [_split_frame_number(path) for path in listing.paths]
    decoded = decode_cached(files, list(dict(requests)), options.decimal)
    rows, paths, names, frames, indices = [], [], [], [], []
    for row, (name, number) in enumerate(requests):
        count = len(stack := decoded.ranges[name])
        for i in range(count) if number is None else [number]:
            frame = decoded.frames[index := stack[min(i, count - 1)]]
            if i >= count:
                frame = DecodedImage(problem=frame.problem or f"the last frame is {count - 1}")
            rows.append(row)
            paths.append(f"{name}#{i}" if count > 1 and number is None else listing.paths[row])
            names.append(name if count == 1 else "")
            frames.append(frame)
            indices.append(index)
    unit, frames = _choose_unit(paths, frames, source)
    readable = np.array([not frame.problem for frame in frames])
    slots = np.where(readable[:, None], decoded.pixels.slots[indices], NO_IMAGE)
    listing = listing.take(np.array(rows))
    times, notes = listing.times, [*listing.notes, *summarise_notes(paths, frames)]
    if times is None:
        times, note = infer_times(names, [frame.time for frame in frames], readable, options)
        notes += [note] if note else []
    listing = listing._replace(paths=paths, times=times, notes=notes)
    return assemble(listing, frames, PackedPixels(decoded.pixels.open_buffer, slots), unit, source)


def _split_frame_number(path: str) -> tuple[str, int | None]:
    match = re.fullmatch(r"(.+)#([0-9]{1,9})", path)
    if match and (is_image_name(match[1]) or is_text_name(match[1])):
        return match[1], int(match[2])
    return path, None


def _choose_unit(
    paths: Sequence[str], frames: Sequence[DecodedImage], source: str
) -> tuple[str, list[DecodedImage]]:
    """Returns the most frequent unit, and the frames with a problem for each in another unit."""
    counts = collections.Counter(frame.unit for frame in frames if not frame.problem)
    unit = max(counts, key=counts.__getitem__, default="")
    if counts and counts.total() - counts[unit] >= _MAX_OTHER_UNIT_SHARE * counts.total():
        units = [frame.unit for frame in frames]
        both = " but ".join(f"{paths[units.index(u)]!r} is {u}" for u, _ in counts.most_common(2))
        raise InputError(f"{source}: {both}; keep one kind, or choose with a pattern like *.tif.")
    problems = {other: f"it is {other}, and most are {unit}" for other in counts if other != unit}
    return unit, [f._replace(problem=problems[f.unit]) if f.unit in problems else f for f in frames]
