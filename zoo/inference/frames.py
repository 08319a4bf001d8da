"""A model at work on images."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64, Int, UInt8
from tqdm import tqdm

from zoo import hooks
from zoo.data import batching
from zoo.data.image_set import ImageSet
from zoo.data.prepared_images import PreparedImages
from zoo.detector import Camera, Decision, FrameVerdict
from zoo.episodes import to_nanoseconds
from zoo.errors import warn
from zoo.inference.alarm_frames import AlarmFrame, AlarmFrameCollector
from zoo.inference.stream import Stream
from zoo.model import Model

_MOST_VIEWS = 150
_CAMERA_NAMES = np.array([*(camera.name.lower() for camera in Camera), ""], object)


class FrameStream(Stream):
    """Push all images of a site and of a module at once: they are standardised and judged so."""

    def __init__(self, model: Model, *, learn: bool) -> None:
        super().__init__(model, learn=learn)
        self.alarm_frames = AlarmFrameCollector()
        self._pushed = 0

    def push(self, data: ImageSet) -> dict[str, Any]:
        self._check(data)
        found = self._run(data)
        scores = found["score"]
        by_module = data.groups is not None and is_scored_by_module(
            self.detector, self.preprocessing
        )
        columns: dict[str, Any] = {} if data.times is None else {"time": data.times}
        columns["path"] = data.paths
        columns |= self._verdict_columns(
            _shared_by_views(scores, data) if by_module else scores, found["decision"], data.labels
        )
        known = {"class": data.classes, "group": data.groups, "site": data.sites}
        columns |= {name: part for name, part in known.items() if part is not None}
        if by_module:
            columns["view_score"] = scores
        if "likely_class" in found:
            names = np.array([*self.preprocessing.classes, ""], object)
            suspect = (columns["decision"] != "normal") & (found["likely_class"] < len(names))
            columns["likely_class"] = names[np.where(suspect, found["likely_class"], -1)]
        if "camera" in found:
            columns["camera"] = _CAMERA_NAMES[found["camera"]]
        self._pushed += len(data)
        return columns

    def _run(self, data: ImageSet) -> dict[str, np.ndarray]:
        """What is said of each image. An unreadable one has NaN, and -1, which is review."""
        found: dict[str, np.ndarray] = {"score": np.full(len(data), np.nan)}
        found["decision"] = np.full(len(data), Decision.REVIEW.value)
        self.preprocessing, images = self.preprocessing.prepare(data)
        places = np.flatnonzero(data.readable)
        order, size = (
            images.argsort_by_day(),
            1 if len(places) == 1 else self.preprocessing.batch_size,
        )
        for start in tqdm(range(0, len(order), size), unit=" batches", disable=None, leave=False):
            positions = order[start : start + size]
            batch = images.batch(positions, int(order[start - 1]) if start else -1)
            verdict = FrameVerdict(*self._stepper.step(batching.pad(batch, size)))
            verdict = batching.take(jax.tree.map(np.asarray, verdict), slice(len(positions)))
            if verdict.decision is None:
                verdict = verdict._replace(decision=np.zeros(len(positions), np.int8))
            for name in ("score", "decision", "likely_class", "camera"):
                if (part := getattr(verdict, name)) is not None:
                    found.setdefault(name, np.full(len(data), -1))[places[positions]] = part
            if self.preprocessing.camera:
                self._keep_scenes(data, images, positions, places[positions], verdict)
        return found

    def _keep_scenes(
        self,
        data: ImageSet,
        images: PreparedImages,
        positions: Int[np.ndarray, " n"],
        places: Int[np.ndarray, " n"],
        verdict: Any,
    ) -> None:
        def scene_at(i: int) -> AlarmFrame:
            expected = heat = None
            if verdict.expected is not None:
                expected = images.to_original_units(verdict.expected[i], positions[i])
            if verdict.heat is not None:
                heat = verdict.heat[i].copy()
            place = self._pushed + int(places[i])
            return AlarmFrame(place, place, place, 1, float(verdict.score[i]), expected, heat)

        sites = np.full(len(places), "", object) if data.sites is None else data.sites[places]
        ticks = to_nanoseconds(None if data.times is None else data.times[places], len(places))
        self.alarm_frames.add(sites, self._decide(verdict.score, verdict.decision), ticks, scene_at)

    def find_similar(
        self, data: ImageSet
    ) -> tuple[UInt8[np.ndarray, "n m height width"], np.ndarray]:
        """The training images nearest to readable `data`, and the names of their classes."""
        detector: Any = self.detector
        images, size = self.preprocessing.prepare(data)[1], self.preprocessing.batch_size
        pieces = batching.batches(images.batch(np.arange(len(data))), size)
        find = jax.jit(detector.similar)
        found = zip(*(find(self._stepper.state, piece) for piece in pieces), strict=True)
        thumbnails, classes = (np.concatenate(parts)[: len(data)] for parts in found)
        return thumbnails, np.array(self.preprocessing.classes, object).take(classes, mode="clip")


def is_scored_by_module(detector: Any, preprocessing: Any) -> bool:
    """Whether a `group` is views of one thing. Frames of a fixed camera or of a day are not."""
    return not (preprocessing.camera or hooks.explain_need_for_times(detector))


def compute_module_medians(
    scores: Float64[np.ndarray, " n"], modules: Int[np.ndarray, " n"]
) -> pd.Series:
    """The upper median of each module's views: it passes any threshold that half of them pass."""
    return pd.Series(scores).groupby(modules).quantile(0.5, interpolation="higher")


def _shared_by_views(
    scores: Float64[np.ndarray, " n"], data: ImageSet
) -> Float64[np.ndarray, " n"]:
    modules = pd.factorize(data.modules())[0]
    if (views := np.bincount(modules).max()) > _MOST_VIEWS:
        warn(
            f"{data.source}: a group of {views:,} images is judged as one module; if the groups "
            "are days or flights, remove that column"
        )
    return np.where(
        np.isnan(scores), np.nan, compute_module_medians(scores, modules).to_numpy()[modules]
    )
