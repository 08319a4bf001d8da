"""Chooses the report for a kind of data."""

from typing import Any

from zoo.data.modality import Data
from zoo.episodes import Delays
from zoo.inference import FrameStream, Stream
from zoo.model import Model


def report_on(judge: Stream | Model, data: Data, score_unit: str, delays: Delays) -> Any:
    """Returns something with `add(data, table)` and `sections(metrics)`, for chunks like `data`."""
    # Each takes a second to import.
    if isinstance(judge, FrameStream):
        from zoo.report.images import ImageReport

        return ImageReport(judge)
    if getattr(data, "assets", None) is not None:
        from zoo.report.fleet import FleetReport

        return FleetReport(judge.preprocessing.names, score_unit, delays)  # type: ignore[union-attr]
    from zoo.report.signals import SignalReport

    return SignalReport(score_unit=score_unit, delays=delays)
