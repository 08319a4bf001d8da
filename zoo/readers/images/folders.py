"""Lists the images of a folder or a zip."""

import dataclasses
import itertools
import json
import posixpath
import re
from collections.abc import Sequence

import numpy as np

from zoo.errors import InputError
from zoo.readers.images.classes import classes_of_folders, is_fault, is_normal, labels_of_classes
from zoo.readers.images.decoding import is_image_name, is_pickle_name, is_picture_name, is_text_name
from zoo.readers.images.files import Archive, Files, Folder, top_folder
from zoo.readers.images.limits import MOST_FILE_BYTES
from zoo.readers.images.listing import Listing
from zoo.readers.images.manifest import list_manifest
from zoo.readers.images.recognition import INDEX_NAMES, RAPTOR_INDEX, find_matrices, is_manifest
from zoo.readers.tables.byte_source import BLOCK_BYTES
from zoo.readers.tables.options import TableOptions

_MASKS = re.compile(r"(^|/)(ground[ _-]?truth|masks?)/", re.IGNORECASE)
_MOST_MANIFESTS = 8


def list_folder(files: Files, options: TableOptions) -> tuple[Files, Listing]:
    """The listing, after the folder that its paths are relative to."""
    if isinstance(files, Folder):  # Spares a walk through all that a manifest lists.
        for name in filter(files.stamp, INDEX_NAMES):
            return files, list_file(files, name, options)
    names = list(files.names())
    top = top_folder(names)
    by_lower_case = {name.lower(): name for name in names}
    for index in (*INDEX_NAMES, *(f"{top}/{name}".lower() for name in INDEX_NAMES)):
        if index in by_lower_case:
            folder, name = posixpath.split(by_lower_case[index])
            files = files.within(folder)
            return files, list_file(files, name, options)
    # Zipping a folder adds its name, which is no class unless it plainly says so.
    if isinstance(files, Archive) and top and not is_normal(top) and not is_fault(top):
        files, names = files.within(top), [name[len(top) + 1 :] for name in names]
    paths, notes = _images_among(files, sorted(names, key=natural_sort_key))
    others = sorted(name for name in set(names) - set(paths) if "/" not in name)
    texts = [name for name in others if is_text_name(name) and name != "scores.csv"]
    manifests = [name for name in texts[:_MOST_MANIFESTS] if is_manifest(files, name)]
    if len(manifests) == 1:
        listing = list_manifest(files.blob(manifests[0]), options)
        if set(paths) <= set(map(posixpath.normpath, listing.paths)):
            return files, listing
    if not paths:
        raise InputError(f"{files.root} holds no images; give a folder of them, or a manifest.")
    if manifests:
        named = ", ".join(manifests)
        notes.append(f"all its images are read, without {named}; give a manifest's path to use it")
    return files, dataclasses.replace(list_names(paths), notes=notes)


def _images_among(files: Files, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Their names, and notes on what is left out."""
    matrices = set(find_matrices(files, names))
    images = [name for name in names if name in matrices or is_image_name(name)]
    measured = {name.rpartition(".")[0] for name in images if not is_picture_name(name)}
    left_out = {
        "masks": set(filter(_MASKS.search, images)),
        "pictures beside a matrix, TIFF or array of the same name": {
            name for name in filter(is_picture_name, images) if name.rpartition(".")[0] in measured
        },
    }
    notes = [
        f"{what} are left out: {min(some)!r}, {len(some):,} in all"
        for what, some in left_out.items()
        if some
    ]
    unwanted = set().union(*left_out.values())
    return [name for name in images if name not in unwanted], notes


def list_names(paths: list[str], common_folder: str = "") -> Listing:
    """With what the folders below the common one say."""
    folders = classes_of_folders([posixpath.dirname(p)[len(common_folder) :] for p in paths])
    labels = labels_of_classes(folders)
    if labels is None and all(map(is_pickle_name, paths)):  # Published with a folder a plant.
        return Listing(paths, sites=folders)
    return Listing(paths, labels, folders)


def list_file(files: Files, name: str, options: TableOptions) -> Listing:
    """Of one image, a manifest, or the index of the Raptor Maps layout."""
    if name.lower() == RAPTOR_INDEX:
        return _list_raptor(files, name)
    if is_image_name(name) or find_matrices(files, [name]):
        return Listing([name])
    return list_manifest(files.blob(name), options)


def _list_raptor(files: Files, name: str) -> Listing:
    content = b"".join(
        itertools.islice(files.blob(name).iter_blocks(), MOST_FILE_BYTES // BLOCK_BYTES)
    )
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
    """2 before 10, in any letter case, folder by folder."""
    parts = [re.split(r"(\d{1,99})", part) for part in path.casefold().split("/")]
    return [[int(run) if i % 2 else run for i, run in enumerate(runs)] for runs in parts], path
