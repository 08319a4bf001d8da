"""The report on a fixed camera: verdict, alarms, days, pictures, metrics, unreadable frames."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float32, Float64

from zoo.calibration.thresholds import Thresholds
from zoo.data.image_set import ImageSet
from zoo.data.operating_days import find_operating_days
from zoo.inference.alarm_frames import AlarmFrame, AlarmFrameCollector
from zoo.readers.images.pixels import resize
from zoo.report import formats, pictures, svg
from zoo.report.daily import daily_section
from zoo.report.gallery import against_labels, unreadable_section
from zoo.report.page import Section, render_section

_LONGEST_SIDE = 256
_PIXELS_AT_ONCE = 2**21
_LEAST_TOP_HEAT = 2.0  # so that a map with nothing on it stays dark
_PIXELS_IN_A_BLOCK = 9  # at least
_OPTIONAL = {"site": "", "camera": "", "class": "", "label": np.nan, "logged": False}


class CameraReport:
    """Takes scored frames chunk by chunk, and keeps the pixels only of those that it may show."""

    def __init__(
        self, scenes: AlarmFrameCollector, thresholds: Thresholds | None, size: tuple[int, int]
    ) -> None:
        """Takes the scenes of the stream that scores the frames, and the size it works at."""
        self._scenes, self._size = scenes, size
        self._threshold = thresholds.high if thresholds else math.inf
        self._tables: list[pd.DataFrame] = []
        self._images: dict[int, Float32[np.ndarray, "height width"]] = {}
        self._count, self._unit = 0, ""

    def add(self, data: ImageSet, table: pd.DataFrame) -> None:
        """Takes the frames that the stream has just scored, with the columns of scores.csv."""
        if len(data) != len(table):
            raise ValueError(f"Got {len(data)} images but {len(table)} rows of scores.")
        self._tables.append(table.assign(mean=_means(data), problem=data.problems))
        self._images = {
            place: self._images[place]
            if place < self._count
            else data.pixels.image(int(data.indices[place - self._count]))
            for place in (scene.position for scene in self._scenes.list_candidates())
        }
        self._count, self._unit = self._count + len(data), data.unit or self._unit

    def sections(self, metrics: Mapping[str, Any] | None = None) -> list[Section]:
        """Renders the frames so far. `metrics` is as metrics.json."""
        if not self._count:
            return [render_section("Verdict", "no_rows.html")]
        frames = _with_days(pd.concat(self._tables, ignore_index=True))
        scenes = self._scenes.list_worst()
        alarms = [_alarm(scene, frames) for scene in scenes]
        sections = [
            _verdict(frames, alarms, self._scenes.episode_count),
            daily_section(frames, self._threshold, self._unit),
        ]
        if scenes:
            sections.append(self._pictures(scenes, alarms))
        if metrics is not None:
            sections.append(against_labels(metrics))
        if len(lost := frames[frames["problem"] != ""]):
            sections.append(unreadable_section(lost["path"].to_numpy(), lost["problem"].to_numpy()))
        return sections

    def _pictures(self, scenes: list[AlarmFrame], alarms: list[dict[str, Any]]) -> Section:
        return render_section(
            "What each alarm saw",
            "camera_scenes.html",
            cards=[
                alarm | views_of(scene, self._images[scene.position], self._size)
                for scene, alarm in zip(scenes, alarms, strict=True)
            ],
            unit=self._unit,
            colour_bar=pictures.colour_bar(),
        )


def _means(data: ImageSet) -> Float64[np.ndarray, " n"]:
    means, places = np.full(len(data), np.nan), np.flatnonzero(data.readable)
    if len(places):
        height, width = data.pixels.sizes[data.indices[places[0]]].tolist()
        step = max(1, _PIXELS_AT_ONCE // (height * width))
        for some in np.split(places, range(step, len(places), step)):
            means[some] = data.pixels.batch(data.indices[some], height, width).mean((1, 2), float)
    return means


def _with_days(frames: pd.DataFrame) -> pd.DataFrame:
    """Without times, each site's frames count as one day."""
    frames = frames.assign(**{name: v for name, v in _OPTIONAL.items() if name not in frames})
    sites = frames["site"].to_numpy(object)
    if "time" not in frames:
        return frames.assign(day=pd.factorize(sites)[0])
    return frames.assign(
        day=find_operating_days(pd.DatetimeIndex(frames["time"]), sites, {})[0].numbers
    )


def _place(frames: pd.DataFrame, position: int) -> str:
    if "time" in frames:
        return f"{frames['time'][position]:%Y-%m-%d %H:%M:%S}"
    return f"frame {position + 1:,}"


def _alarm(scene: AlarmFrame, frames: pd.DataFrame) -> dict[str, Any]:
    worst = frames.iloc[scene.position]
    span = frames.iloc[scene.first : scene.last + 1]
    span = span[span["site"] == worst["site"]]
    length = formats.counted(scene.frames, "frame")
    if "time" in frames and (lasted := span["time"].max() - span["time"].min()):
        seconds = lasted.total_seconds()
        length = formats.duration(1000 * (seconds if seconds < 600 else 60 * round(seconds / 60)))
    faults = span["class"][span["label"] == 1].replace("", "faulty")
    all_normal = (span["label"] == 0).all()
    return {
        "start": _place(frames, scene.first),
        "peak": _place(frames, scene.position),
        "length": length,
        "frames": scene.frames,
        "score": scene.score,
        "path": worst["path"],
        "site": worst["site"],
        "camera": "" if worst["camera"] == "working" else worst["camera"],
        "truth": faults.mode()[0] if len(faults) else "normal" if all_normal else "",
        "false_alarm": all_normal,
    }


def views_of(
    scene: AlarmFrame, image: Float32[np.ndarray, "height width"], size: tuple[int, int]
) -> dict[str, Any]:
    """The frame and what was expected share their colours, so that a cold frame looks cold."""
    shown = [image] if scene.expected is None else [image, scene.expected]
    shown = [_shrunk(part) for part in shown]
    low, high = pictures.value_range(np.concatenate([part.ravel() for part in shown]))
    frame, *expected = (pictures.picture(part, low, high, _LONGEST_SIDE) for part in shown)
    heat = None
    if scene.heat is not None:
        top = float(np.fmax(pictures.value_range(scene.heat)[1], _LEAST_TOP_HEAT))
        blocks = scene.heat.size * _PIXELS_IN_A_BLOCK <= math.prod(size)
        # On a fine map a strong fault lifts much else past 1, which would hide where it is.
        level = 1 if blocks else max(1, top / 3)
        heat = {
            "blocks": blocks,
            "picture": pictures.picture(scene.heat, 0, top, _LONGEST_SIDE),
            "top": top,
            "shape": scene.heat.shape,
            "marked": scene.heat >= level,
            "outline": svg.outline(scene.heat >= level),
        }
    return {
        "frame": frame,
        "expected": expected[0] if expected else None,
        "heat": heat,
        "low": low,
        "high": high,
        "aspect": round(image.shape[1] / image.shape[0], 3),
    }


def _shrunk(image: Float32[np.ndarray, "height width"]) -> Float32[np.ndarray, "rows columns"]:
    """By averaging: keeping the hottest pixels would hide a dark fault, and spread white specks."""
    share = min(1, _LONGEST_SIDE / max(image.shape))
    height, width = (max(1, round(side * share)) for side in image.shape)
    return resize(image[None], height, width)[0]


def _verdict(frames: pd.DataFrame, alarms: list[dict[str, Any]], count: int) -> Section:
    read = frames[frames["problem"] == ""]
    decided = read["decision"].value_counts()
    latest = read.groupby("site").tail(1)
    outages = [
        {
            "state": state,
            "frames": len(places),
            "first": _place(frames, places[0]),
            "last": _place(frames, places[-1]),
            "ongoing": (latest["camera"] == state).any(),
        }
        for state in ("black", "frozen")
        if len(places := frames.index[frames["camera"] == state])
    ]
    return render_section(
        "Verdict",
        "camera_verdict.html",
        alarms=alarms,
        count=count,
        counts={n: int(decided.get(n, 0)) for n in ("anomalous", "review", "normal", "learning")},
        total=len(frames),
        unreadable=len(frames) - len(read),
        days=frames["day"].nunique() if "time" in frames else 0,
        alarm_days=read["day"][read["decision"] == "anomalous"].nunique(),
        ongoing=(latest["decision"] == "anomalous").any(),
        outages=outages,
        several_sites=frames["site"].nunique() > 1,
        first=_place(frames, 0),
        last=_place(frames, len(frames) - 1),
        zone=str(frames["time"].dt.tz or "") if "time" in frames else "",
    )
