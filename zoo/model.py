"""A fitted model: all that turns a user's data into decisions."""

import dataclasses

from zoo.data.centring import SignalPreprocessing
from zoo.detector import Detector, State


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """What `fit` returns, and what `save` keeps. No function changes one.

    Attributes:
      detector: The method and its settings.
      state: What the detector has learned.
      preprocessing: How data becomes the detector's batches.
    """

    detector: Detector
    state: State = dataclasses.field(repr=False)
    preprocessing: SignalPreprocessing
