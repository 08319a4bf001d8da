"""Running a model over data that comes in chunks."""

from zoo.detector import Frames
from zoo.model import Model
from zoo.streams.fleet.stream import FleetStream
from zoo.streams.frames import FrameStream
from zoo.streams.signals import SignalStream
from zoo.streams.stream import Stream

__all__ = ["FleetStream", "FrameStream", "SignalStream", "Stream", "stream_for"]


def stream_for(model: Model, *, learn: bool) -> Stream:
    if model.assets is not None:
        return FleetStream(model, learn=learn)
    kind = FrameStream if model.detector.batch_type is Frames else SignalStream
    return kind(model, learn=learn)
