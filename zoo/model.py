"""A fitted model: all that turns a user's data into decisions."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from zoo.calibration.thresholds import Thresholds
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.modality import Data, check_modality
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.detector import Detector, Frames, Signals, State
from zoo.errors import InputError


class Group(NamedTuple):
    """Assets whose states have the same shapes, stacked along a first axis."""

    members: Int[np.ndarray, " assets"]
    states: State


class FleetState(NamedTuple):
    fresh: State  # what an asset that joins begins with
    groups: tuple[Group, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """What `fit` returns, and what `save` keeps. No function changes one.

    Attributes:
      detector: The method and its settings.
      state: What the detector has learned; in a fleet, of each asset.
      preprocessing: How data becomes the detector's batches.
      thresholds: If given, they decide, in place of the detector's own rule.
    """

    detector: Detector
    state: State = dataclasses.field(repr=False)
    preprocessing: SignalPreprocessing | FleetPreprocessing | ImagePreprocessing
    thresholds: Thresholds | None = None

    @property
    def assets(self) -> tuple[str, ...] | None:
        """The assets that it knows. None unless it is a fleet's."""
        return getattr(self.preprocessing, "assets", None)

    @property
    def asset_column(self) -> str | None:
        """The column that named a fleet's assets, and that names them in later data."""
        return getattr(self.preprocessing, "asset_column", None)

    def batch(self, data: Data) -> Signals | Frames:
        """What the detector sees of `data`, for calling its own methods with `state`.

        It is one batch, in memory, and leaves out unreadable images. `data` is what `read` gives.
        """
        if not isinstance(data, Data):
            raise InputError(f"a batch is made of what zoo.read gives, not {type(data).__name__}")
        check_modality(self.detector, data)
        if isinstance(self.preprocessing, FleetPreprocessing):
            raise InputError("a fleet's model has no single batch: fit a model on one asset")
        if not (len(data) if isinstance(data, SignalTable) else data.readable.any()):
            raise InputError(f"{data.source} has nothing to make a batch of")
        preprocessing: Any = self.preprocessing.restart()
        if isinstance(data, SignalTable):
            return preprocessing.prepare(preprocessing.select(data))[1]
        images = preprocessing.prepare(data)[1]
        return images.batch(np.arange(len(images)))

    def with_thresholds(self, thresholds: Thresholds | None) -> "Model":
        """This model, deciding by the result of `calibrate`."""
        return dataclasses.replace(self, thresholds=thresholds)
