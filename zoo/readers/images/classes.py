"""What the names of classes and folders say about ground truth."""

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
_NO_CLASS = re.compile(
    r"(images?|imgs?|pictures|pics|photos|frames|crops|files|data(set)?|raw|export|thermal|ir"
    r"|infrared|png|jpe?g|tiff?|dcim|train(ing)?|test(ing)?|val|valid(ation)?|calibration"
    r"|unlabell?ed|unknown|unsorted|day|cam(era)?|flight|run|batch)( ?\d+)?|\d{3}(media|flir)"
    r"|(19|20)\d\d( ?\d\d?( ?\d\d?([ t].*)?)?)?|\d\d? \d\d? \d{2,4}( .*)?|\d{6,}"
)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_normal(name: str) -> bool:
    return _NORMAL.fullmatch(_words(name)) is not None


def is_fault(name: str) -> bool:
    return not is_normal(name) and re.search(rf"(^| )({_FAULT})$", _words(name)) is not None


def labels_of_classes(classes: Sequence[str]) -> Int8[np.ndarray, " n"] | None:
    """Beside a normal class all others are faults. Without one, only plainly named faults are."""
    names = set(classes)
    normal = set(filter(is_normal, names))
    if not names <= {"0", "1", ""}:  # Beside 2 and 3, 0 may as well be a day or a string.
        normal.discard("0")
    labels = {
        name: 0 if name in normal else 1 if name and (normal or is_fault(name)) else UNLABELLED
        for name in names
    }
    if set(labels.values()) == {UNLABELLED}:
        return None
    return np.array([labels[name] for name in classes], np.int8)


def classes_of_folders(folders: Sequence[str]) -> list[str]:
    """The class of the images in each folder, such as `good` for `train/good/2024-05-01`."""
    candidates = {folder: _candidates(folder) for folder in set(folders)}
    depth = _class_depth(list(candidates.values()))

    def choose(parts: list[str]) -> str:
        normal = [part for part in parts if is_normal(part) and part != "0"]
        return normal[0] if normal else parts[min(depth, len(parts) - 1)] if parts else ""

    chosen = {folder: choose(parts) for folder, parts in candidates.items()}
    return [chosen[folder] for folder in folders]


def _candidates(folder: str) -> list[str]:
    parts: list[str] = []
    in_date = False
    for part in filter(None, folder.split("/")):
        if in_date and part.isdigit():  # The month and day of 2024/05/01.
            continue
        is_no_class = _NO_CLASS.fullmatch(_words(part)) is not None
        in_date = is_no_class and part.isdigit()
        if not is_no_class:
            parts.append(part)
    return parts


def _class_depth(folders: list[list[str]]) -> int:
    """The level at which names are most plainly classes; failing that, the deepest."""
    levels = [(depth, name) for parts in folders for depth, name in enumerate(parts)]
    normal = [depth for depth, name in levels if is_normal(name) and name != "0"]
    faults = [depth for depth, name in levels if is_fault(name)]
    zeros = [depth for depth, name in levels if name == "0"]
    if depths := sorted(normal or faults or zeros):
        return collections.Counter(depths).most_common(1)[0][0]
    return max((depth for depth, _ in levels), default=0)
