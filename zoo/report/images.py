"""Chooses the report on images."""

from typing import Any

import pandas as pd

from zoo import hooks
from zoo.data.image_set import ImageSet
from zoo.inference import FrameStream
from zoo.report.camera import CameraReport
from zoo.report.gallery import gallery_sections
from zoo.report.page import Section


class ImageReport:
    """Takes what `SignalReport` takes, but a set of modules all at once."""

    def __init__(self, stream: FrameStream) -> None:
        self._stream = stream
        self._camera = None
        if stream.preprocessing.camera:
            self._camera = CameraReport(
                stream.alarm_frames, stream.thresholds, stream.preprocessing.size
            )

    def add(self, data: ImageSet, table: pd.DataFrame) -> None:
        self._data, self._table = data, table
        if self._camera:
            self._camera.add(data, table)

    def sections(self, metrics: dict[str, Any] | None) -> list[Section]:
        if self._camera:
            return self._camera.sections(metrics)
        stream, data = self._stream, self._data
        compares = hooks.get_similar_method(stream.detector)
        similar = (lambda positions: stream.find_similar(data[positions])) if compares else None
        return gallery_sections(data, self._table, metrics, similar)
