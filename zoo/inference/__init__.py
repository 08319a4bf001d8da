"""Running a model over data that comes in chunks."""

from zoo.detector import Frames
from zoo.inference.fleet.stream import FleetStream
from zoo.inference.frames import FrameStream
from zoo.inference.signals import SignalStream
from zoo.inference.stream import Stream
from zoo.model import Model

__all__ = ["FleetStream", "FrameStream", "SignalStream", "Stream", "make_stream"]


def make_stream(model: Model, *, learn: bool) -> Stream:
    if model.assets is not None:
        return FleetStream(model, learn=learn)
    kind = FrameStream if model.detector.batch_type is Frames else SignalStream
    return kind(model, learn=learn)
