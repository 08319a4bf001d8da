"""A fitted model: all that turns a user's data into decisions."""

import dataclasses

from zoo.calibration.thresholds import Thresholds
from zoo.data.centring import SignalPreprocessing
from zoo.data.fleet_centring import FleetPreprocessing
from zoo.data.imaging import ImagePreprocessing
from zoo.detector import Detector, State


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

    def with_thresholds(self, thresholds: Thresholds | None) -> "Model":
        """This model, deciding by the result of `calibrate`."""
        return dataclasses.replace(self, thresholds=thresholds)
