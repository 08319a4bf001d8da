"""The stream for images, and the score that several views of one PV module share."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64, Int, UInt8
from tqdm import tqdm

from zoo import hooks
from zoo.data import batching
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.image_set import ImageSet
from zoo.data.prepared_images import PreparedImages
from zoo.detector import Camera, Decision, Detector, FrameVerdict
from zoo.episodes import to_nanoseconds
from zoo.errors import warn
from zoo.inference.alarm_frames import AlarmFrame, AlarmFrameCollector
from zoo.inference.steps import Stepper, make_stepper
from zoo.inference.stream import Columns, Stream
from zoo.model import Model

_MAX_PLAUSIBLE_VIEWS = 150
_CAMERA_NAMES = np.array([*(camera.name.lower() for camera in Camera), ""], object)


class FrameStream(Stream[ImageSet]):
    """Scores images.

    Push all images of a site, and all views of a module, in one chunk: a site's images are
    standardised together, and a module's views share one score.

    Attributes:
      alarm_frames: For a fixed camera, the worst frames of the episodes so far.
    """

    preprocessing: ImagePreprocessing

    def __init__(self, model: Model, *, learn: bool) -> None:
        """Starts from `model`. See `make_stream` for `learn`."""
        super().__init__(model, learn=learn)
        self._stepper: Stepper = make_stepper(model.detector, model.state, learn)
        self.alarm_frames = AlarmFrameCollector()
        self._frames_seen = 0

    def push(self, data: ImageSet) -> Columns:
        """Scores the next images, and returns their columns of scores.csv."""
        self._check(data)
        fields = self._score_images(data)
        scores = view_scores = fields["score"]
        has_groups = data.groups is not None
        by_module = has_groups and is_scored_by_module(self.detector, self.preprocessing)
        if by_module:
            scores = _share_module_scores(view_scores, data)
        columns: Columns = {} if data.times is None else {"time": data.times}
        columns["path"] = data.paths
        columns |= self._make_verdict_columns(scores, fields["decision"], data.labels)
        metadata = {"class": data.classes, "group": data.groups, "site": data.sites}
        columns |= {name: column for name, column in metadata.items() if column is not None}
        if by_module:
            columns["view_score"] = view_scores
        if "likely_class" in fields:
            names = np.array([*self.preprocessing.classes, ""], object)
            is_named = (columns["decision"] != "normal") & (fields["likely_class"] < len(names))
            columns["likely_class"] = names[np.where(is_named, fields["likely_class"], -1)]
        if "camera" in fields:
            columns["camera"] = _CAMERA_NAMES[fields["camera"]]
        self._frames_seen += len(data)
        return columns

    def find_similar(
        self, data: ImageSet
    ) -> tuple[UInt8[np.ndarray, "images neighbours height width"], np.ndarray]:
        """Finds the training images that are nearest to each image.

        Args:
          data: Images, all of them readable.

        Returns:
          The neighbours' thumbnails, nearest first, and their class names, [images, neighbours].

        Raises:
          TypeError: The detector has no `similar`; ask `hooks.get_similar_method` first.
        """
        if (similar := hooks.get_similar_method(self.detector)) is None:
            raise TypeError(f"{type(self.detector).__name__} cannot find similar images")
        images, search = self.preprocessing.prepare(data)[1], jax.jit(similar)
        frames = images.batch(np.arange(len(data)))
        batches = batching.batches(frames, self.preprocessing.batch_size)
        results = zip(*(search(self._stepper.state, batch) for batch in batches), strict=True)
        thumbnails, classes = (np.concatenate(parts)[: len(data)] for parts in results)
        return thumbnails, np.array(self.preprocessing.classes, object).take(classes, mode="clip")

    def _score_images(self, data: ImageSet) -> dict[str, np.ndarray]:
        """Returns the verdict's per-image fields. Unreadable images get NaN, or -1 (review)."""
        fields: dict[str, np.ndarray] = {"score": np.full(len(data), np.nan)}
        fields["decision"] = np.full(len(data), Decision.REVIEW.value)
        self.preprocessing, images = self.preprocessing.prepare(data)
        readable, order = np.flatnonzero(data.readable), images.argsort_by_day()
        size = 1 if len(readable) == 1 else self.preprocessing.batch_size
        for start in tqdm(range(0, len(order), size), unit=" batches", disable=None, leave=False):
            positions = order[start : start + size]
            batch = images.batch(positions, int(order[start - 1]) if start else -1)
            # An online detector may return its own type, with the same first fields.
            verdict = FrameVerdict(*self._stepper.run(batch, size))
            for name in ("score", "decision", "likely_class", "camera"):
                if (part := getattr(verdict, name)) is not None:
                    fields.setdefault(name, np.full(len(data), -1))[readable[positions]] = part
            if self.preprocessing.camera:
                self._collect_alarm_frames(data, images, positions, readable[positions], verdict)
        return fields

    def _collect_alarm_frames(
        self,
        data: ImageSet,
        images: PreparedImages,
        positions: Int[np.ndarray, " n"],
        rows: Int[np.ndarray, " n"],
        verdict: FrameVerdict,
    ) -> None:
        """Records one batch, whose frames are at `positions` in `images` and `rows` in `data`."""
        scores = np.asarray(verdict.score)

        def make_frame(i: int) -> AlarmFrame:
            expected = heat = None
            if verdict.expected is not None:
                expected = images.to_original_units(np.asarray(verdict.expected[i]), positions[i])
            if verdict.heat is not None:
                heat = np.array(verdict.heat[i])  # A view would keep the whole batch in memory.
            position = self._frames_seen + int(rows[i])
            return AlarmFrame(position, position, position, 1, float(scores[i]), expected, heat)

        sites = np.full(len(rows), "", object) if data.sites is None else data.sites[rows]
        times = to_nanoseconds(None if data.times is None else data.times[rows], len(rows))
        decisions = self._apply_thresholds(scores, np.asarray(verdict.decision))
        self.alarm_frames.add(sites, decisions, times, make_frame)


def is_scored_by_module(detector: Detector, preprocessing: ImagePreprocessing) -> bool:
    """Returns whether the images of one `group` are views of one module and share a score.

    They are not if they come from a fixed camera, or if the detector needs times: then a group is a
    period such as a day.
    """
    return not (preprocessing.camera or hooks.explain_need_for_times(detector))


def compute_module_medians(
    scores: Float64[np.ndarray, " views"], modules: Int[np.ndarray, " views"]
) -> pd.Series:
    """Returns the upper median of each module's scores, indexed by module.

    This is a majority vote: the upper median reaches a threshold if half of the views do.
    """
    return pd.Series(scores).groupby(modules).quantile(0.5, interpolation="higher")


def _share_module_scores(
    scores: Float64[np.ndarray, " views"], data: ImageSet
) -> Float64[np.ndarray, " views"]:
    """Returns its module's score for each view, and NaN for a view that has no score itself."""
    modules = pd.factorize(data.modules())[0]
    if (views := np.bincount(modules).max()) > _MAX_PLAUSIBLE_VIEWS:
        warn(
            f"{data.source}: a group of {views:,} images is judged as one module; if the groups "
            "are days or flights, remove that column"
        )
    medians = compute_module_medians(scores, modules).to_numpy()
    return np.where(np.isnan(scores), np.nan, medians[modules])
