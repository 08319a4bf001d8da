"""Infers ground truth from the names of classes and folders."""

import collections
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int8

from zoo.data.table import UNLABELLED

_FAULT = (
    r"fault[sy]?|defect(s|ive)?|anomal(y|ies|ous)|abnormal|bad|broken|damaged?|fail(ed|ures?)"
    r"|crack(s|ed|ing)?|hot ?spots?|leak(s|ing|age)?|unhealthy|ng|nok|not (ok|good|normal)"
)
_NORMAL = re.compile(
    r"(\d+ )?(normals?|good|ok|okay|healthy|nominal|intact"
    rf"|(no|non|not|without) ?({_FAULT})|({_FAULT}) ?free)( (images|modules|frames|samples))?|0"
)
_GENERIC = re.compile(
    r"(images?|imgs?|pictures|pics|photos|frames|crops|files|data(set)?|raw|export|thermal|ir"
    r"|infrared|png|jpe?g|tiff?|dcim|train(ing)?|test(ing)?|val|valid(ation)?|calibration"
    r"|unlabell?ed|unknown|unsorted|day|cam(era)?|flight|run|batch)( ?\d+)?|\d{3}(media|flir)"
    r"|(19|20)\d\d( ?\d\d?( ?\d\d?([ t].*)?)?)?|\d\d? \d\d? \d{2,4}( .*)?|\d{6,}"
)


def _normalise_name(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_normal(name: str) -> bool:
    """Returns whether a name plainly means the normal class, as "good" and "No-Anomaly" do."""
    return _NORMAL.fullmatch(_normalise_name(name)) is not None


def is_fault(name: str) -> bool:
    """Returns whether a name plainly means a fault, as "cracked" and "Hot-Spot" do."""
    return not is_normal(name) and bool(re.search(rf"(^| )({_FAULT})$", _normalise_name(name)))


def label_classes(classes: Sequence[str]) -> Int8[np.ndarray, " n"] | None:
    """Returns each image's label by its class, or None if no class gives one.

    If one class is plainly normal, all others are faults. Otherwise only plainly named faults are,
    and the rest are unlabelled.
    """
    names = set(classes)
    normal = set(filter(is_normal, names))
    if not names <= {"0", "1", ""}:  # Next to 2 and 3, 0 may be a day or a PV string.
        normal.discard("0")
    labels = {
        name: 0 if name in normal else 1 if name and (normal or is_fault(name)) else UNLABELLED
        for name in names
    }
    if set(labels.values()) == {UNLABELLED}:
        return None
    return np.array([labels[name] for name in classes], np.int8)


def infer_classes(folders: Sequence[str]) -> list[str]:
    """Returns the class in each folder's path, such as `good` in `train/good/2024-05-01`, or ""."""
    candidates = {folder: _list_candidates(folder) for folder in set(folders)}
    depth = _find_class_depth(list(candidates.values()))

    def choose(parts: list[str]) -> str:
        normal = [part for part in parts if is_normal(part) and part != "0"]
        return normal[0] if normal else parts[min(depth, len(parts) - 1)] if parts else ""

    chosen = {folder: choose(parts) for folder, parts in candidates.items()}
    return [chosen[folder] for folder in folders]


def _list_candidates(folder: str) -> list[str]:
    """Returns the parts of a path that are neither generic, such as `train`, nor dates."""
    parts: list[str] = []
    in_date = False
    for part in filter(None, folder.split("/")):
        if in_date and part.isdigit():  # This skips the month and day of 2024/05/01.
            continue
        is_generic = _GENERIC.fullmatch(_normalise_name(part)) is not None
        in_date = is_generic and part.isdigit()
        if not is_generic:
            parts.append(part)
    return parts


def _find_class_depth(folders: list[list[str]]) -> int:
    """Returns the depth at which names most plainly are classes, or else the deepest."""
    nodes = [(depth, name) for parts in folders for depth, name in enumerate(parts)]
    normal = [depth for depth, name in nodes if is_normal(name) and name != "0"]
    faults = [depth for depth, name in nodes if is_fault(name)]
    zeros = [depth for depth, name in nodes if name == "0"]
    if depths := sorted(normal or faults or zeros):
        return collections.Counter(depths).most_common(1)[0][0]
    return max((depth for depth, _ in nodes), default=0)
