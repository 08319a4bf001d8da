"""The two kinds of data, and which detectors take each."""

from zoo import registry
from zoo.data.image_set import ImageSet
from zoo.data.table import SignalTable
from zoo.detector import Detector, Frames
from zoo.errors import InputError

Data = SignalTable | ImageSet


def check_modality(detector: Detector, data: Data) -> None:
    images = isinstance(data, ImageSet)
    if images != (detector.batch_type is Frames):
        has, takes = ("images", "signals") if images else ("signals", "images")
        names = [
            name
            for name in registry.detector_names()
            if registry.get_class(name).batch_type is not detector.batch_type
        ]
        raise InputError(
            f"{data.source} has {has}, and {type(detector).__name__} takes {takes}: give other "
            f"data, or a detector of {has} ({', '.join(names)})"
        )
