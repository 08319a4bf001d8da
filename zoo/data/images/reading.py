"""Reads a set of images from any source."""

import dataclasses
import os
from pathlib import Path
from typing import TypeAlias

import numpy.typing as npt
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.data.images.arrays import from_arrays
from zoo.data.images.cache import decode_once
from zoo.data.images.files import Files, Folder, expand_home, locate
from zoo.data.images.folders import list_file, list_folder
from zoo.data.images.listing import Listing, assemble
from zoo.data.images.manifest import list_manifest
from zoo.data.tables.options import DEFAULT_OPTIONS, TableOptions

ImageSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | npt.ArrayLike


def read_images(source: ImageSource, options: TableOptions = DEFAULT_OPTIONS) -> ImageSet:
    """Reads a manifest, a folder, a zip, one image, or an array of images.

    An image that cannot be read keeps its place, with the reason in `problems`, and a warning.

    Raises:
      InputError: If no image can be read, their units differ, or the manifest is at fault.
    """
    if isinstance(source, pd.DataFrame):
        return _decode(Folder(Path()), list_manifest(source, options), "the data")
    if not isinstance(source, str | os.PathLike):
        return from_arrays(source)
    path = expand_home(source)
    with locate(path) as (files, name):
        if name is None:
            return _decode(*list_folder(files, options), str(path))
        return _decode(files, list_file(files, name, options), str(path))


def _decode(files: Files, listing: Listing, source: str) -> ImageSet:
    cached = decode_once(files, listing.paths)
    if listing.times is None and all(cached.times):
        listing = dataclasses.replace(listing, times=pd.to_datetime(cached.times, format="ISO8601"))
    return assemble(listing, cached.pixels, cached.problems, cached.unit, source)
