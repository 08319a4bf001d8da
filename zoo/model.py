"""`Model`, which holds everything that turns a user's data into decisions."""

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
    """Assets whose states have the same shapes, stacked along a first axis.

    Attributes:
      members: Each asset's index in `Model.assets`.
      states: Their states, in that order.
    """

    members: Int[np.ndarray, " assets"]
    states: State


class FleetState(NamedTuple):
    """The states of a fleet's assets, in a form that does not depend on the devices.

    Attributes:
      fresh: The untrained state, with which a new asset starts.
      groups: The states of the known assets.
    """

    fresh: State  # what an asset that joins begins with
    groups: tuple[Group, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A trained detector with its preprocessing and thresholds.

    `fit`, `scan`, `watch` and `load` return one. It is immutable: no function changes a model.

    Attributes:
      detector: The method and its settings.
      state: What the detector has learned. A fleet's model has a state for each asset.
      preprocessing: Turns data into the detector's batches.
      thresholds: If not None, these give the decisions in place of the detector's own rule.

    Example:
      >>> import numpy as np, zoo
      >>> data = zoo.read(np.random.default_rng(0).normal(size=(500, 3)))
      >>> model = zoo.fit(zoo.AID(), data)
      >>> model.detector.score(model.state, model.batch(data[:10])).shape
      (10,)
    """

    detector: Detector
    state: State = dataclasses.field(repr=False)
    preprocessing: SignalPreprocessing | FleetPreprocessing | ImagePreprocessing
    thresholds: Thresholds | None = None

    @property
    def assets(self) -> tuple[str, ...] | None:
        """The names of a fleet's assets, or None for a single asset."""
        return getattr(self.preprocessing, "assets", None)

    @property
    def asset_column(self) -> str | None:
        """The column that names a fleet's assets, or None for a single asset."""
        return getattr(self.preprocessing, "asset_column", None)

    def batch(self, data: Data) -> Signals | Frames:
        """Preprocesses data, so that you can call the detector's own methods with `state`.

        Args:
          data: A result of `read`.

        Returns:
          One batch in memory, which leaves out unreadable images.

        Raises:
          InputError: The data is empty or of the wrong kind, or this is a fleet's model.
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
        """Returns a copy of this model that decides by other thresholds.

        Args:
          thresholds: The result of `calibrate`, or None to remove the model's thresholds.
        """
        return dataclasses.replace(self, thresholds=thresholds)
