"""Detectors by name. A class is imported when first asked for, since some need heavy libraries."""

import dataclasses
import pkgutil
from collections.abc import Mapping
from typing import Any

from zoo.detector import Detector
from zoo.errors import InputError
from zoo.settings import parse_settings

_CLASSES: dict[str, str | type] = {
    "aid": "zoo.detectors.aid:AID",
    "nbm": "zoo.detectors.nbm:NBM",
    "esn": "zoo.detectors.esn:ESN",
    "residual": "zoo.detectors.esn.baselines:Residual",
    "majority_residual": "zoo.detectors.esn.baselines:MajorityResidual",
    "supcon": "zoo.detectors.supcon:SupCon",
    "convlstm": "zoo.detectors.convlstm:ConvLSTM",
    "glow": "zoo.detectors.glow:Glow",
    "autoencoder": "zoo.detectors.convlstm:Autoencoder",
    "cross_entropy": "zoo.detectors.supcon.cross_entropy:CrossEntropy",
    "pca": "zoo.detectors.baselines.pca:PCA",
    "time_of_day": "zoo.detectors.baselines.statistics:TimeOfDay",
    "frame_mean": "zoo.detectors.baselines.statistics:FrameMean",
    "frame_max": "zoo.detectors.baselines.statistics:FrameMax",
    "frame_std": "zoo.detectors.baselines.statistics:FrameStd",
}


def detector_names() -> list[str]:
    """The names that `make_detector` and `--detector` take."""
    return list(_CLASSES)


def register(name: str, cls: type) -> None:
    """Adds a detector class of your own, so that its models can be saved and loaded.

    A class that is defined again, as when a notebook's cell is run again, takes its own place.
    """
    known = get_class(name) if name in _CLASSES else cls
    if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
        raise InputError(f"the name {name!r} belongs to another detector: choose a new one")
    _CLASSES[name] = cls


def get_class(name: str) -> Any:
    if name not in _CLASSES:
        raise InputError(f"there is no detector {name!r}: choose from {', '.join(_CLASSES)}")
    entry = _CLASSES[name]
    return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry


def get_name(detector: Detector) -> str:
    cls = type(detector)
    for name, entry in _CLASSES.items():
        may_match = not isinstance(entry, str) or entry.endswith(f":{cls.__name__}")
        if may_match and get_class(name) is cls:
            return name
    raise InputError(f"{cls.__name__} is not registered: call zoo.register(name, {cls.__name__})")


def get_settings(detector: Any) -> dict[str, Any]:
    return dataclasses.asdict(detector)


def make_detector(
    name: str, preset: str = "default", settings: Mapping[str, Any] | None = None
) -> Detector:
    """The detector of this name, as `--detector`, `--preset` and `--set` would give it.

    Args:
      name: One of `detector_names()`.
      preset: "default" or "paper".
      settings: Changes to the preset, as values or as text.
    """
    cls = get_class(name)
    if preset not in ("default", "paper"):
        raise InputError(f"there is no preset {preset!r}: choose default or paper")
    return (cls.paper if preset == "paper" else cls)(**parse_settings(cls, settings or {}))
