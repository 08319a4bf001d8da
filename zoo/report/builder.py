"""Chooses the report for a kind of data, and adds the sections that all kinds share."""

import pandas as pd

from zoo import hooks
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.episodes import Delays
from zoo.findings import Findings
from zoo.inference import FrameStream, Stream
from zoo.model import Model
from zoo.readers.events import Events
from zoo.report.camera import CameraReport
from zoo.report.findings import render_findings
from zoo.report.fleet import FleetReport
from zoo.report.gallery import render_gallery
from zoo.report.page import Section, render_section
from zoo.report.sections import render_no_rows
from zoo.report.signals import SignalReport
from zoo.utils.files import JsonDict


class ReportBuilder:
    """Builds the sections of report.html from scored chunks of any kind of data.

    Args:
      scorer: The stream that scores the samples. For signals, their model will do.
      events: A log of maintenance or stops, whose samples are shaded.
      delays: The on and off delays of alarm episodes.
    """

    def __init__(self, scorer: Stream | Model, events: Events | None, delays: Delays) -> None:
        self._scorer, self._events, self._delays = scorer, events, delays
        # The first chunk decides which one of these is used.
        self._signals: SignalReport | FleetReport | None = None
        self._camera: CameraReport | None = None
        self._gallery: tuple[FrameStream, ImageSet, pd.DataFrame] | None = None

    def add(self, data: Data, table: pd.DataFrame) -> None:
        """Adds a chunk that is not empty, and its scores. Images of modules come in one chunk."""
        scorer = self._scorer
        if not isinstance(data, ImageSet):
            kind = SignalReport if data.assets is None else FleetReport
            unit = hooks.get_score_unit(scorer.detector)
            self._signals = self._signals or kind(unit, self._delays)
            self._signals.add(data, table)
            return
        assert isinstance(scorer, FrameStream)
        if self._events is not None:
            table = table.assign(logged=self._events.cover(data.times, data.sites))
        if scorer.preprocessing.camera:
            self._camera = self._camera or CameraReport(scorer)
            self._camera.add(data, table)
        else:
            self._gallery = scorer, data, table

    def render(
        self, findings: Findings | None, metrics: JsonDict | None, event_metrics: JsonDict | None
    ) -> list[Section]:
        """Renders the samples so far. More may be added later.

        Args:
          findings: The findings in those samples.
          metrics: The result of `LabelMetrics`, if the data has labels.
          event_metrics: The result of `EventMetrics`, if there is an event log.
        """
        if isinstance(self._signals, SignalReport):
            verdict, *details = self._signals.render(metrics, findings)
        elif report := self._signals or self._camera:
            verdict, *details = report.render(metrics)
        elif self._gallery:
            stream, data, table = self._gallery
            can_compare = hooks.get_similar_method(stream.detector)
            find_similar = (lambda rows: stream.find_similar(data[rows])) if can_compare else None
            verdict, *details = render_gallery(data, table, metrics, find_similar)
        else:
            return [render_no_rows()]
        sections = [verdict]
        if findings and self._signals:  # A camera's report lists its alarms with their pictures.
            sections += render_findings(findings, can_zoom=isinstance(self._signals, SignalReport))
        if event_metrics:
            title = "Against the event log"
            sections.append(render_section(title, "events.html", log=event_metrics))
        if thresholds := self._scorer.thresholds:
            from zoo.report.calibration import render_calibration  # Bokeh takes a second to import.

            histogram = self._scorer.histogram if isinstance(self._scorer, Stream) else None
            sections.append(render_calibration(thresholds, histogram))
        return sections + details
