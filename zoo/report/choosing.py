"""Chooses the report for a model at work."""

from typing import Any

from zoo.streams import FleetStream, FrameStream, Stream


def report_on(stream: Stream) -> Any:
    """Something with `add(data, table)` and `sections(metrics)`."""
    # Each takes a second to import.
    if isinstance(stream, FrameStream):
        from zoo.report.images import ImageReport

        return ImageReport(stream)
    if isinstance(stream, FleetStream):
        from zoo.report.fleet import FleetReport

        return FleetReport(stream.preprocessing.names)
    from zoo.report.signals import SignalReport

    return SignalReport()
