"""Lists the images of a folder or a zip, by its manifest if it has one, or else by their names."""

import itertools
import json
import posixpath
import re
from collections.abc import Sequence

import numpy as np

from zoo.errors import InputError
from zoo.readers.images.classes import infer_classes, is_fault, is_normal, label_classes
from zoo.readers.images.decoding import PICTURE_SUFFIXES, is_pickle_name, is_text_name
from zoo.readers.images.files import Archive, Files, Folder, find_top_folder
from zoo.readers.images.limits import MAX_FILE_BYTES
from zoo.readers.images.listing import Listing
from zoo.readers.images.manifest import list_manifest
from zoo.readers.images.recognition import INDEX_NAMES, RAPTOR_INDEX, find_images, is_manifest
from zoo.readers.tables.byte_source import BLOCK_BYTES
from zoo.readers.tables.options import TableOptions

_MASKS = re.compile(r"(^|/)(ground[ _-]?truth|masks?)/", re.IGNORECASE)
_MAX_MANIFESTS = 8


def list_folder(files: Files, options: TableOptions) -> tuple[Files, Listing]:
    """Lists a folder's images.

    A manifest with a standard name is always used. One with another name is used if it is the
    only one and covers all the images.

    Returns:
      The folder that the listing's paths are relative to, and the listing.

    Raises:
      InputError: If the folder holds no images, or its manifest is invalid.
    """
    if isinstance(files, Folder):  # This saves a walk through all that a manifest lists.
        for name in filter(files.stat, INDEX_NAMES):
            return files, list_file(files, name, options)
    names = list(files.names())
    top, by_lower_case = find_top_folder(names), {name.lower(): name for name in names}
    for index in (*INDEX_NAMES, *(f"{top}/{name}".lower() for name in INDEX_NAMES)):
        if index in by_lower_case:
            folder, name = posixpath.split(by_lower_case[index])
            files = files.descend(folder)
            return files, list_file(files, name, options)
    # Zipping a folder adds its name to all paths. That is no class unless it plainly names one.
    if isinstance(files, Archive) and top and not is_normal(top) and not is_fault(top):
        files, names = files.descend(top), [name[len(top) + 1 :] for name in names]
    paths, notes = _drop_extras(find_images(files, sorted(names, key=natural_sort_key)))
    others = sorted(name for name in set(names) - set(paths) if "/" not in name)
    texts = [name for name in others if is_text_name(name) and name != "scores.csv"]
    manifests = [name for name in texts[:_MAX_MANIFESTS] if is_manifest(files, name)]
    if len(manifests) == 1:
        listing = list_manifest(files.get_source(manifests[0]), options)
        if set(paths) <= set(map(posixpath.normpath, listing.paths)):
            return files, listing
    if not paths:
        raise InputError(f"{files.root} holds no images; give a folder of them, or a manifest.")
    if named := ", ".join(manifests):
        notes.append(f"all its images are read, without {named}; give a manifest's path to use it")
    return files, list_paths(paths)._replace(notes=notes)


def _drop_extras(images: Sequence[str]) -> tuple[list[str], list[str]]:
    """Returns the images without masks and previews, and notes on what was dropped."""
    pictures = {name for name in images if name.lower().endswith(PICTURE_SUFFIXES)}
    raw_stems = {name.rpartition(".")[0] for name in images if name not in pictures}
    previews = {name for name in pictures if name.rpartition(".")[0] in raw_stems}
    masks = set(filter(_MASKS.search, images))
    kinds = {"masks": masks, "pictures beside a matrix, TIFF or array of the same name": previews}
    notes = [f"{k} are left out: {min(v)!r}, {len(v):,} in all" for k, v in kinds.items() if v]
    return [name for name in images if name not in masks and name not in previews], notes


def list_paths(paths: list[str], common_folder: str = "") -> Listing:
    """Lists these images, with the classes and labels that folders below `common_folder` give."""
    classes = infer_classes([posixpath.dirname(path)[len(common_folder) :] for path in paths])
    labels = label_classes(classes)
    if labels is None and all(map(is_pickle_name, paths)):  # Published sets have a folder a plant.
        return Listing(paths, sites=classes)
    return Listing(paths, labels, classes)


def list_file(files: Files, name: str, options: TableOptions) -> Listing:
    """Lists the images of one file: an image, a manifest, or the index of a Raptor Maps set."""
    if name.lower() == RAPTOR_INDEX:
        return _list_raptor(files, name)
    if find_images(files, [name]):
        return Listing([name])
    return list_manifest(files.get_source(name), options)


def _list_raptor(files: Files, name: str) -> Listing:
    blocks = itertools.islice(files.get_source(name).iter_blocks(), MAX_FILE_BYTES // BLOCK_BYTES)
    content = b"".join(blocks)
    try:
        modules = list(json.loads(content).values())
        paths = [module["image_filepath"].replace("\\", "/") for module in modules]
        classes = [module["anomaly_class"].strip() for module in modules]
    except json.JSONDecodeError as error:
        place = f"{files.root / name}, line {error.lineno}"
        raise InputError(f"{place}: this is not JSON; copy the file again.") from None
    except (ValueError, AttributeError, KeyError, TypeError, RecursionError):
        paths = []
    if not paths:
        raise InputError(
            f"{files.root / name} does not give each module's image_filepath and anomaly_class; "
            "mend it, or list the images in a manifest.csv beside it."
        )
    labels = {name: int(not is_normal(name)) if name else -1 for name in set(classes)}
    return Listing(paths, np.array([labels[name] for name in classes], np.int8), classes)


def natural_sort_key(path: str) -> tuple[list[list[str | int]], str]:
    """Returns a key that sorts paths folder by folder, ignoring case, and with 2 before 10."""
    parts = [re.split(r"(\d{1,99})", part) for part in path.casefold().split("/")]
    return [[int(run) if i % 2 else run for i, run in enumerate(runs)] for runs in parts], path
