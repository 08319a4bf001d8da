"""From images of any size and range to batches of one size, standardised."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float32, Int

from zoo.abilities import Intake
from zoo.data import quantisation
from zoo.data.image_set import ImageSet
from zoo.data.operating_days import Clocks, find_operating_days, never_rests, of_readable
from zoo.data.prepared_images import PreparedImages
from zoo.data.table import UNLABELLED
from zoo.detector import Frames
from zoo.errors import InputError, warn

Level = tuple[float, float]  # a centre and a scale

FEWEST_FOR_A_SITE = 30
MOST_FOR_A_SITE = 4096
MAD_TO_SIGMA = 1.4826  # of a Gaussian
_LEAST_SIDE = 8
_CHUNK = 256


@dataclasses.dataclass(frozen=True, eq=False)
class ImagePreprocessing:
    """The host's part of a model of images.

    Attributes:
      size: What images are resized to.
      scaling: As in `Intake`.
      camera: The size that a fixed camera's frames have; None if any will do.
      unit: Of the training images.
      normalisation: What standardises the images of all sites together.
      sites: What standardises each site's.
      classes: The normal class, then the kinds of fault, the commonest first.
      round_the_clock: The camera has no nights, so its days count from midnight.
      clocks: Where each site's day stood at the last frame learned.
      last_site: Whose frames the detector has as its context.
    """

    size: tuple[int, int]
    scaling: str = "none"
    camera: tuple[int, int] | None = None
    unit: str = ""
    normalisation: Level = (0.0, 1.0)
    sites: Mapping[str, Level] = dataclasses.field(default_factory=dict)
    classes: tuple[str, ...] = ("normal", "anomalous")
    round_the_clock: bool = False
    clocks: Clocks = dataclasses.field(default_factory=dict)
    last_site: str | None = None

    @classmethod
    def start(cls, intake: Intake, data: ImageSet) -> Self:
        """Fitted to `data`, of which at least one image is readable."""
        data = data[data.readable]
        sizes, counts = np.unique(data.pixels.sizes[data.indices], axis=0, return_counts=True)
        height, width = sizes[counts.argmax()].tolist()
        started = cls(
            size=intake.size or _working_size(intake, height, width),
            scaling=intake.scaling,
            camera=(height, width) if intake.fixed_camera else None,
            unit=data.unit,
            classes=_class_names(data),
            round_the_clock=data.times is not None and never_rests(data.times, _sites(data)),
        ).check_compatible(data)
        if intake.scaling == "none":
            return started
        if intake.scaling == "bytes":
            return dataclasses.replace(started, normalisation=quantisation.level(data))
        sites = {} if intake.scaling == "global" else started._levels_by_site(data)
        return dataclasses.replace(started, normalisation=started._level(data), sites=sites)

    @property
    def batch_size(self) -> int:
        """How many images are scored at once."""
        return int(np.clip(2**19 // math.prod(self.size), 8, 64))

    def restart(self) -> Self:
        """For data that does not follow on from what was learned."""
        return dataclasses.replace(self, clocks={}, last_site=None)

    def check_compatible(self, data: ImageSet) -> Self:
        if self.unit and data.unit and self.unit != data.unit:
            raise InputError(
                f"{data.source} has {data.unit} images, and the model was fitted on {self.unit} "
                "ones: export them alike, or fit a new model"
            )
        sizes = data.pixels.sizes[data.indices]
        if self.camera and (odd := data.readable & (sizes != self.camera).any(axis=1)).any():
            height, width = sizes[odd.argmax()]
            raise InputError(
                f"{data.source}: {data.paths[odd.argmax()]} is {height} high and {width} wide, and "
                f"the camera's frames are {self.camera[0]} by {self.camera[1]}: resize or remove "
                "it, or fit one model for each camera"
            )
        return self

    def prepare(self, everything: ImageSet) -> tuple[Self, PreparedImages]:
        """The readable images. Also gives the preprocessing for those that follow."""
        data = everything[everything.readable]
        sites, known = _sites(data), dict(self.check_compatible(data).sites)
        if len(known) == 1:  # images that name no site are of the only one
            sites = np.where(sites == "", next(iter(known)), sites)
        if self.scaling in ("site", "range"):
            new = ~pd.Series(sites).isin(known).to_numpy()
            known |= self._levels_by_site(data[new], warns=bool(known))
        levels = np.array([known.get(site, self.normalisation) for site in sites]).reshape(-1, 2)
        centres, scales = levels.T

        def load(positions: Int[np.ndarray, " n"]) -> Float32[np.ndarray, "n height width"]:
            if self.scaling == "bytes":
                return quantisation.batch(data[positions], self.normalisation, self.size)
            images = self._resized(data, positions) - centres[positions, None, None]
            return (images / scales[positions, None, None]).astype(np.float32)

        days, gaps = None, np.full(len(data), np.nan, np.float32)
        elapsed, clocks, last_site = gaps, self.clocks, None
        if everything.times is not None:
            named = _sites(everything)
            found, clocks = find_operating_days(
                everything.times, named, clocks, self.round_the_clock
            )
            (days, gaps, elapsed), last_site = of_readable(
                found, named, everything.readable, self.last_site
            )
        labels = np.full(len(data), UNLABELLED, np.int8) if data.labels is None else data.labels
        following = dataclasses.replace(self, sites=known, clocks=clocks, last_site=last_site)
        classes = self._class_indices(data, labels)
        return following, PreparedImages(load, levels, labels, classes, days, gaps, elapsed)

    def example(self) -> Frames:
        """A batch of the right shape for `Detector.init`."""
        whole, seconds = np.zeros(1, np.int32), np.zeros(1, np.float32)
        images = np.zeros((1, *self.size, 1), np.float32)
        parts: list = [images, np.ones(1, bool), whole, whole, seconds, seconds]
        return Frames(*parts)

    def _resized(self, data: ImageSet, positions: np.ndarray) -> Float32[np.ndarray, "n h w"]:
        images = data.pixels.batch(data.indices[positions], *self.size)
        if self.scaling != "range":
            return images
        # The range is that of the image before it is resized.
        originals = map(data.pixels.image, data.indices[positions])
        low, high = np.array([(i.min(), i.max()) for i in originals]).T[:, :, None, None]
        return np.round(255 * (images - low) / np.where(high > low, high - low, 1)).clip(0, 255)

    def _level(self, data: ImageSet) -> Level:
        chosen = np.linspace(0, len(data) - 1, min(len(data), MOST_FOR_A_SITE)).astype(int)
        chunks = (
            self._resized(data, chosen[start : start + _CHUNK]).astype(np.float64)
            for start in range(0, len(chosen), _CHUNK)
        )
        means, variances = np.hstack([(c.mean((1, 2)), c.var((1, 2))) for c in chunks])
        centre, variance = means.mean(), variances.mean() + means.var()
        if self.scaling == "site":  # medians, so that a site's share of faults matters little
            centre = np.median(means)
            variance = (
                np.median(variances) + (MAD_TO_SIGMA * np.median(np.abs(means - centre))) ** 2
            )
        return float(centre), math.sqrt(variance) or 1.0

    def _levels_by_site(self, data: ImageSet, warns: bool = False) -> dict[str, Level]:
        levels, sites = {}, _sites(data)
        for site in pd.unique(sites):
            if (count := np.sum(sites == site)) >= FEWEST_FOR_A_SITE:
                levels[site] = self._level(data[sites == site])
            elif warns and (site or len(self.sites) > 1):
                warn(
                    f"{data.source}: the model does not know the site {site!r}, and {count} images "
                    "are too few to standardise it, so they are treated as the training images were"
                )
        return levels

    def _class_indices(self, data: ImageSet, labels: np.ndarray) -> Int[np.ndarray, " n"]:
        faults = pd.Index(self.classes[1:]).get_indexer(_fault_names(data))
        return np.where(labels == 0, 0, np.where((labels == 1) & (faults >= 0), faults + 1, -1))

    def to_json(self) -> dict[str, Any]:
        return {
            "level" if k == "normalisation" else k: v for k, v in dataclasses.asdict(self).items()
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        def frozen(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: frozen(part) for key, part in value.items()}
            return tuple(value) if isinstance(value, list) else value

        return cls(**frozen({"normalisation" if k == "level" else k: v for k, v in saved.items()}))


def _working_size(intake: Intake, height: int, width: int) -> tuple[int, int]:
    shrink = min(1.0, math.sqrt(intake.most_pixels / (height * width)))

    def side(length: int) -> int:
        return intake.multiple * max(1, round(max(length * shrink, _LEAST_SIDE) / intake.multiple))

    return side(height), side(width)


def _sites(data: ImageSet) -> np.ndarray:
    return np.full(len(data), "", object) if data.sites is None else data.sites.astype(object)


def _fault_names(data: ImageSet) -> np.ndarray:
    names = np.full(len(data), "", object) if data.classes is None else data.classes.astype(object)
    return np.where(names == "", "anomalous", names)


def _class_names(data: ImageSet) -> tuple[str, ...]:
    if data.labels is None:
        return ("normal", "anomalous")
    names = _fault_names(data)
    normal = pd.Series(names[(data.labels == 0) & (names != "anomalous")]).mode()
    faults = pd.Series(names[data.labels == 1]).value_counts().sort_index()
    ordered = faults.sort_values(ascending=False, kind="stable").index
    return (str(normal[0]) if len(normal) else "normal", *(map(str, ordered)))
