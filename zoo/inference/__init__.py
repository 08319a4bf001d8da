"""Runs a model over data that arrives in chunks, from one live row to a file of millions.

`make_stream` returns the `Stream` that suits a model: a `SignalStream` (`signals`), a `FleetStream`
(`fleet`) or a `FrameStream` (`frames`). A stream preprocesses each chunk on the host, passes it to
a stepper (`steps`), which holds the detector's state on the devices, and turns the verdict into the
columns of scores.csv. For a fixed camera, `alarm_frames` keeps the images that the report shows.
"""

from zoo.detector import Frames
from zoo.inference.fleet.stream import FleetStream
from zoo.inference.frames import FrameStream
from zoo.inference.signals import SignalStream
from zoo.inference.stream import Stream
from zoo.model import Model

__all__ = ["FleetStream", "FrameStream", "SignalStream", "Stream", "make_stream"]


def make_stream(model: Model, *, learn: bool) -> Stream:
    """Returns a stream for the model's kind of data.

    Args:
      model: The model to run. The stream works on a copy of its state.
      learn: If True, the data continues what the model has seen, and an online detector learns
        each sample after scoring it. If False, the data is a new series and nothing is learned.
    """
    if model.assets is not None:
        return FleetStream(model, learn=learn)
    if model.detector.batch_type is Frames:
        return FrameStream(model, learn=learn)
    return SignalStream(model, learn=learn)
