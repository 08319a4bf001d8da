"""Maps names to detector classes, which are imported at first use since some need flax."""

import dataclasses
import pkgutil
from collections.abc import Mapping

from zoo.detector import Detector
from zoo.errors import InputError
from zoo.settings import parse_settings
from zoo.utils.files import JsonDict

_CLASSES: dict[str, str | type[Detector]] = {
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
    """Returns the names that `make_detector` and the flag `--detector` take.

    Example:
      >>> import zoo
      >>> zoo.detector_names()[:3]
      ['aid', 'nbm', 'esn']
    """
    return list(_CLASSES)


def register(name: str, cls: type[Detector]) -> None:
    """Adds your own detector class, so that its models can be saved and loaded.

    A class may be registered again after it is redefined, as when a notebook's cell is rerun.

    Args:
      name: The name under which models are saved, and which `make_detector` takes.
      cls: A frozen dataclass that follows the `Detector` protocol.

    Raises:
      InputError: Another class has that name.
    """
    known = get_class(name) if name in _CLASSES else cls
    if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
        raise InputError(f"the name {name!r} belongs to another detector: choose a new one")
    _CLASSES[name] = cls


def get_class(name: str) -> type[Detector]:
    """Returns the class registered as `name`, or raises an `InputError` that lists the names."""
    if name not in _CLASSES:
        raise InputError(f"there is no detector {name!r}: choose from {', '.join(_CLASSES)}")
    entry = _CLASSES[name]
    return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry


def get_name(detector: Detector) -> str:
    """Returns the name of a detector's class, or raises an `InputError` if it has none."""
    cls = type(detector)
    for name, entry in _CLASSES.items():
        may_match = not isinstance(entry, str) or entry.endswith(f":{cls.__name__}")
        if may_match and get_class(name) is cls:
            return name
    raise InputError(f"{cls.__name__} is not registered: call zoo.register(name, {cls.__name__})")


def get_settings(detector: Detector) -> JsonDict:
    """Returns a detector's settings by name, as model.json stores them."""
    assert dataclasses.is_dataclass(detector)
    return dataclasses.asdict(detector)


def make_detector(
    name: str, preset: str = "default", settings: Mapping[str, object] | None = None
) -> Detector:
    """Builds a detector by name, as the flags `--detector`, `--preset` and `--set` do.

    Args:
      name: One of `detector_names()`.
      preset: "default" for our settings, or "paper" for the published ones.
      settings: Changes to the preset, as values or as text.

    Returns:
      The detector.

    Raises:
      InputError: The name, the preset or a setting is not valid.

    Example:
      >>> import zoo
      >>> zoo.make_detector("aid", settings={"grace": "100"}) == zoo.AID(grace=100)
      True
    """
    cls = get_class(name)
    if preset not in ("default", "paper"):
        raise InputError(f"there is no preset {preset!r}: choose default or paper")
    return (cls.paper if preset == "paper" else cls)(**parse_settings(cls, settings or {}))
