"""The two modalities of data, signals and images, and which detectors take each."""

from zoo import registry
from zoo.data.image_set import ImageSet
from zoo.data.table import SignalTable
from zoo.detector import Detector, Frames
from zoo.errors import InputError

Data = SignalTable | ImageSet


def check_modality(detector: Detector, data: Data) -> None:
    """Raises InputError, naming detectors that would do, if `detector` cannot take `data`."""
    is_images = isinstance(data, ImageSet)
    if is_images != (detector.batch_type is Frames):
        has, takes = ("images", "signals") if is_images else ("signals", "images")
        types = {name: registry.get_class(name).batch_type for name in registry.detector_names()}
        names = [name for name in types if types[name] is not detector.batch_type]
        raise InputError(
            f"{data.source} has {has}, and {type(detector).__name__} takes {takes}: give other "
            f"data, or a detector of {has} ({', '.join(names)})"
        )
