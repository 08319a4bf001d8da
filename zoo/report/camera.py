"""The report on a fixed camera: verdict, alarms, days, pictures, metrics and unreadable frames."""

import collections
import math

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float32, Float64

from zoo.data.image_set import ImageSet
from zoo.data.operating_days import find_operating_days
from zoo.inference import FrameStream
from zoo.inference.alarm_frames import AlarmFrame
from zoo.readers.images.pixels import resize
from zoo.report import formats, pictures, svg
from zoo.report.daily import render_days
from zoo.report.page import Context, Section, render_section
from zoo.report.sections import check_lengths, render_metrics, render_unreadable
from zoo.utils.files import JsonDict

_Pixels = Float32[np.ndarray, "height width"]

_LONGEST_SIDE = 256
_MAX_BATCH_PIXELS = 2**21
# The colours of a heat map reach at least this high, so that a map with nothing on it stays dark.
_MIN_HEAT_RANGE = 2.0
# A heat map is one of blocks, not of pixels, if each of its cells covers this many pixels.
_MIN_BLOCK_PIXELS = 9
_DEFAULT_COLUMNS = {"site": "", "camera": "", "class": "", "label": np.nan, "logged": False}


class CameraReport:
    """Accumulates scored frames, and keeps the pixels only of those that it may show.

    Args:
      stream: The stream that scores the frames. It knows the worst frame of each alarm.
    """

    def __init__(self, stream: FrameStream) -> None:
        self._alarm_frames, self._size = stream.alarm_frames, stream.preprocessing.size
        self._threshold = stream.thresholds.high if stream.thresholds else math.inf
        self._tables: list[pd.DataFrame] = []
        self._images: dict[int, _Pixels] = {}  # By position among all frames.
        self._count, self._unit = 0, ""

    def add(self, data: ImageSet, table: pd.DataFrame) -> None:
        """Adds the frames that the stream has just scored, and their rows of scores.csv."""
        check_lengths(data, table, "images")
        self._tables.append(table.assign(mean=_compute_means(data), problem=data.problems))
        self._images = {
            position: self._images[position]
            if position < self._count
            else data.pixels.image(int(data.indices[position - self._count]))
            for position in (alarm.position for alarm in self._alarm_frames.list_candidates())
        }
        self._count, self._unit = self._count + len(data), data.unit or self._unit

    def render(self, metrics: JsonDict | None = None) -> list[Section]:
        """Renders the frames so far, at least one, with the result of `LabelMetrics`."""
        frames = _add_days(pd.concat(self._tables, ignore_index=True))
        alarms = [
            _describe_alarm(alarm, frames)
            | draw_views(alarm, self._images[alarm.position], self._size)
            for alarm in self._alarm_frames.list_worst()
        ]
        verdict = _render_verdict(frames, alarms, self._alarm_frames.episode_count)
        sections = [verdict, render_days(frames, self._threshold, self._unit)]
        if alarms:
            title = "What each alarm saw"
            sections += [render_section(title, "camera_alarms.html", cards=alarms, unit=self._unit)]
        return sections + render_metrics(metrics) + render_unreadable(frames)


def _compute_means(data: ImageSet) -> Float64[np.ndarray, " frames"]:
    means, readable = np.full(len(data), np.nan), np.flatnonzero(data.readable)
    if len(readable):
        height, width = data.pixels.sizes[data.indices[readable[0]]].tolist()
        step = max(1, _MAX_BATCH_PIXELS // (height * width))
        for rows in np.split(readable, range(step, len(readable), step)):
            means[rows] = data.pixels.batch(data.indices[rows], height, width).mean((1, 2), float)
    return means


def _add_days(frames: pd.DataFrame) -> pd.DataFrame:
    """Adds the missing optional columns and `day`. Without times, each site is one day."""
    missing = {name: value for name, value in _DEFAULT_COLUMNS.items() if name not in frames}
    frames = frames.assign(**missing)
    sites = frames["site"].to_numpy(object)
    if "time" not in frames:
        return frames.assign(day=pd.factorize(sites)[0])
    days = find_operating_days(pd.DatetimeIndex(frames["time"]), sites, {})[0]
    return frames.assign(day=days.numbers)


def _format_position(frames: pd.DataFrame, position: int) -> str:
    if "time" in frames:
        return f"{frames['time'][position]:%Y-%m-%d %H:%M:%S}"
    return f"frame {position + 1:,}"


def _describe_alarm(alarm: AlarmFrame, frames: pd.DataFrame) -> Context:
    worst, span = frames.iloc[alarm.position], frames.iloc[alarm.first : alarm.last + 1]
    span = span[span["site"] == worst["site"]]
    length = formats.format_count(alarm.frames, "frame")
    if "time" in frames and (seconds := (span["time"].max() - span["time"].min()).total_seconds()):
        seconds = seconds if seconds < 600 else 60 * round(seconds / 60)
        length = formats.format_duration(1000 * seconds)
    faults = span["class"][span["label"] == 1].replace("", "faulty")
    is_false_alarm = (span["label"] == 0).all()
    return worst[["path", "site"]].to_dict() | {
        "start": _format_position(frames, alarm.first),
        "peak": _format_position(frames, alarm.position),
        "length": length,
        "frames": alarm.frames,
        "score": alarm.score,
        "camera": "" if worst["camera"] == "working" else worst["camera"],
        "truth": faults.mode()[0] if len(faults) else "normal" if is_false_alarm else "",
        "is_false_alarm": is_false_alarm,
    }


def draw_views(alarm: AlarmFrame, image: _Pixels, size: tuple[int, ...]) -> Context:
    """Draws a frame, what was expected and the heat map, as far as the detector gave them.

    The frame and what was expected share their colours, so that a cold frame looks cold.

    Args:
      alarm: The worst frame of an episode.
      image: That frame's pixels, in the unit of `alarm.expected`.
      size: The height and width at which the detector works.

    Returns:
      The values for the macros of camera_views.html.
    """
    images = [_shrink(part) for part in (image, alarm.expected) if part is not None]
    low, high = pictures.find_finite_range(np.concatenate([part.ravel() for part in images]))
    frame, *expected = (pictures.picture(part, low, high, _LONGEST_SIDE) for part in images)
    return {
        "frame": frame,
        "expected": expected[0] if expected else None,
        "heat": None if alarm.heat is None else _draw_heat(alarm.heat, size),
        "low": low,
        "high": high,
        "aspect": round(image.shape[1] / image.shape[0], 3),
    }


def threshold_heat(heat: _Pixels, size: tuple[int, ...]) -> Bool[np.ndarray, "height width"]:
    """Returns the cells of a heat map to outline, for a detector that works at `size`."""
    # On a fine map a strong fault lifts much else past 1, which would hide where the fault is.
    return heat >= (1 if _has_blocks(heat, size) else max(1, _find_heat_range(heat) / 3))


def _has_blocks(heat: _Pixels, size: tuple[int, ...]) -> bool:
    return heat.size * _MIN_BLOCK_PIXELS <= math.prod(size)


def _find_heat_range(heat: _Pixels) -> float:
    return float(np.fmax(pictures.find_finite_range(heat)[1], _MIN_HEAT_RANGE))


def _draw_heat(heat: _Pixels, size: tuple[int, ...]) -> Context:
    return {
        "has_blocks": _has_blocks(heat, size),
        "high": (high := _find_heat_range(heat)),
        "picture": pictures.picture(heat, 0, high, _LONGEST_SIDE),
        "shape": heat.shape,
        "outline": svg.draw_outline(threshold_heat(heat, size)),
    }


def _shrink(image: _Pixels) -> _Pixels:
    """Shrinks by averaging: the hottest pixels would hide a dark fault, and spread white specks."""
    factor = min(1, _LONGEST_SIDE / max(image.shape))
    height, width = (max(1, round(side * factor)) for side in image.shape)
    return resize(image[None], height, width)[0]


def _render_verdict(frames: pd.DataFrame, alarms: list[Context], count: int) -> Section:
    readable = frames[frames["problem"] == ""]
    latest = readable.groupby("site").tail(1)
    outages = [
        {
            "state": state,
            "frames": len(positions),
            "span": [_format_position(frames, positions[end]) for end in (0, -1)],
            "is_ongoing": (latest["camera"] == state).any(),
        }
        for state in ("black", "frozen")
        if len(positions := frames.index[frames["camera"] == state])
    ]
    return render_section(
        "Verdict",
        "camera_verdict.html",
        alarms=alarms,
        count=count,
        counts=collections.Counter(readable["decision"].value_counts().to_dict()),
        total=len(frames),
        days=frames["day"].nunique() if "time" in frames else 0,
        alarm_days=readable["day"][readable["decision"] == "anomalous"].nunique(),
        is_ongoing=(latest["decision"] == "anomalous").any(),
        outages=outages,
        has_sites=frames["site"].nunique() > 1,
        span=[_format_position(frames, position) for position in (0, len(frames) - 1)],
        timezone=str(frames["time"].dt.tz or "") if "time" in frames else "",
    )
