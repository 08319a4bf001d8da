"""Lists the images of a folder or a zip."""

import json
import posixpath
import re

import numpy as np

from zoo.data.images.classes import classes_of_folders, is_fault, is_normal, labels_of_classes
from zoo.data.images.decoding import is_image_name
from zoo.data.images.files import Archive, Files, Folder, read_whole, top_folder
from zoo.data.images.listing import Listing
from zoo.data.images.manifest import list_manifest
from zoo.data.tables.options import TableOptions
from zoo.errors import InputError

RAPTOR_INDEX = "module_metadata.json"
INDEX_NAMES = ("manifest.csv", RAPTOR_INDEX)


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
    paths = sorted(filter(is_image_name, names), key=_natural_order)
    if not paths:
        raise InputError(
            f"{files.root} holds no images; give PNG, JPEG, BMP, TIFF or WebP files, or a manifest."
        )
    classes = classes_of_folders([posixpath.dirname(path) for path in paths])
    return files, Listing(paths, labels_of_classes(classes), classes)


def list_file(files: Files, name: str, options: TableOptions) -> Listing:
    """Of one image, a manifest, or the index of the Raptor Maps layout."""
    if is_image_name(name):
        return Listing([name])
    if name.lower() == RAPTOR_INDEX:
        return _list_raptor(files, name)
    return list_manifest(files.path(name), options)


def _list_raptor(files: Files, name: str) -> Listing:
    content = read_whole(files, name)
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


def _natural_order(path: str) -> tuple[list[list[str | int]], str]:
    """2 before 10, in any letter case, folder by folder."""
    parts = [re.split(r"(\d{1,99})", part) for part in path.casefold().split("/")]
    return [[int(run) if i % 2 else run for i, run in enumerate(runs)] for runs in parts], path
