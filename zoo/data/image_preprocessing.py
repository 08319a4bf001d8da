"""Turns images of any size and range into normalised batches of one size."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from zoo.abilities import Intake
from zoo.data import operating_days, quantisation
from zoo.data.image_set import Images, ImageSet, Indices
from zoo.data.prepared_images import CHUNK_IMAGES, PreparedImages
from zoo.data.quantisation import Normalisation
from zoo.data.table import UNLABELLED
from zoo.detector import Frames
from zoo.errors import InputError, warn
from zoo.utils.files import JsonDict

MIN_SITE_IMAGES = 30  # A site with fewer images is normalised like the training images.
MAX_SITE_IMAGES = 4096  # A normalisation is fitted on at most this many evenly spaced images.
MAD_TO_SIGMA = 1.4826  # A Gaussian's standard deviation over its median absolute deviation.
_MIN_SIDE = 8


@dataclasses.dataclass(frozen=True, eq=False)
class ImagePreprocessing:
    """The preprocessing of images, which runs on the host: resizing, normalising and timing.

    It is immutable: `prepare` returns the one for the next images. The field names are keys of
    model.json, except that `normalisation` is saved as "level".

    Attributes:
      size: The (height, width) that images are resized to.
      scaling: The method of normalisation, as in `Intake.scaling`.
      camera: The (height, width) of a fixed camera's frames. None if images may have any size.
      unit: The unit of the training images.
      normalisation: The (offset, scale) that was fitted on the images of all sites together.
      sites: The (offset, scale) of each site that had enough images to fit one.
      classes: The normal class, followed by the kinds of fault from the most frequent down.
      round_the_clock: Whether the camera has no nights, so that its days begin at midnight.
      clocks: For each site, the times of the last frame learned and of its day's start.
      last_site: The site whose frames the detector holds as its context.

    Example:
      >>> import numpy as np
      >>> import zoo
      >>> data = zoo.read(np.random.default_rng(0).normal(300, 5, (40, 16, 12)))
      >>> preprocessing = ImagePreprocessing.start(zoo.Intake(size=(8, 6)), data)
      >>> preprocessing, images = preprocessing.prepare(data)
      >>> images.batch(np.arange(4)).images.shape, round(preprocessing.normalisation[0])
      ((4, 8, 6, 1), 300)
    """

    size: tuple[int, int]
    scaling: str = "none"
    camera: tuple[int, int] | None = None
    unit: str = ""
    normalisation: Normalisation = (0.0, 1.0)
    sites: Mapping[str, Normalisation] = dataclasses.field(default_factory=dict)
    classes: tuple[str, ...] = ("normal", "anomalous")
    round_the_clock: bool = False
    clocks: operating_days.Clocks = dataclasses.field(default_factory=dict)
    last_site: str | None = None

    @classmethod
    def start(cls, intake: Intake, data: ImageSet) -> Self:
        """Fits the preprocessing that `intake` asks for.

        Args:
          intake: The detector's requirements.
          data: The training images, of which at least one is readable.

        Raises:
          InputError: If the detector needs a fixed camera, and the images differ in size.
        """
        data = data[data.readable]
        sizes, counts = np.unique(data.pixels.sizes[data.indices], axis=0, return_counts=True)
        height, width = sizes[counts.argmax()].tolist()
        times, sites = data.times, _get_sites(data)
        initial = cls(
            size=intake.size or _choose_size(intake, height, width),
            scaling=intake.scaling,
            camera=(height, width) if intake.fixed_camera else None,
            unit=data.unit,
            classes=_list_classes(data),
            round_the_clock=times is not None and operating_days.is_round_the_clock(times, sites),
        ).check_compatible(data)
        if intake.scaling == "none":
            return initial
        fit = quantisation.fit_range if intake.scaling == "bytes" else initial._fit_normalisation
        by_site = initial._fit_sites(data) if initial.is_per_site else {}
        return dataclasses.replace(initial, normalisation=fit(data), sites=by_site)

    @property
    def is_per_site(self) -> bool:
        """Whether each site is normalised separately."""
        return self.scaling in ("site", "range")

    @property
    def batch_size(self) -> int:
        """The number of images that are scored at once."""
        return int(np.clip(2**19 // math.prod(self.size), 8, 64))

    def restart(self) -> Self:
        """Returns the preprocessing for data that does not continue from the frames learned."""
        return dataclasses.replace(self, clocks={}, last_site=None)

    def check_compatible(self, data: ImageSet) -> Self:
        """Returns self. Raises InputError if `data` has another unit, or not the camera's size."""
        if self.unit and data.unit and self.unit != data.unit:
            raise InputError(
                f"{data.source} has {data.unit} images, and the model was fitted on {self.unit} "
                "ones: export them alike, or fit a new model"
            )
        sizes = data.pixels.sizes[data.indices]
        if self.camera and (wrong := data.readable & (sizes != self.camera).any(axis=1)).any():
            path, (height, width) = data.paths[wrong.argmax()], sizes[wrong.argmax()]
            raise InputError(
                f"{data.source}: {path} is {height} high and {width} wide, and the camera's frames "
                f"are {self.camera[0]} by {self.camera[1]}: resize or remove it, or fit one model "
                "for each camera"
            )
        return self

    def prepare(self, everything: ImageSet) -> tuple[Self, PreparedImages]:
        """Prepares the next images, and fits a normalisation for each new site among them.

        Args:
          everything: The images. Unreadable ones are left out, but their times count.

        Returns:
          The preprocessing for the images that follow, and the readable images.

        Raises:
          InputError: As `check_compatible` does.
        """
        data = everything[everything.readable]
        sites, known = _get_sites(data), dict(self.check_compatible(data).sites)
        if len(known) == 1:  # Images that name no site belong to the only known one.
            sites = np.where(sites == "", next(iter(known)), sites)
        if self.is_per_site:
            known |= self._fit_sites(data[~pd.Series(sites).isin(known).to_numpy()])
        pairs = np.array([known.get(site, self.normalisation) for site in sites]).reshape(-1, 2)

        def load(positions: Indices) -> Images:
            if self.scaling == "bytes":
                return self._quantise(data, positions)
            offsets, scales = pairs[positions].T[:, :, None, None]
            return ((self._resize(data, positions) - offsets) / scales).astype(np.float32)

        days, gaps = None, np.full(len(data), np.nan, np.float32)
        elapsed, clocks, last_site = gaps, self.clocks, None
        if everything.times is not None:
            all_sites = _get_sites(everything)
            all_days, clocks = operating_days.find_operating_days(
                everything.times, all_sites, clocks, self.round_the_clock
            )
            (days, gaps, elapsed), last_site = operating_days.drop_unreadable(
                all_days, all_sites, everything.readable, self.last_site
            )
        labels = np.full(len(data), UNLABELLED, np.int8) if data.labels is None else data.labels
        faults = pd.Index(self.classes[1:]).get_indexer(_get_class_names(data))
        classes = np.where(labels == 0, 0, np.where((labels == 1) & (faults >= 0), faults + 1, -1))
        updated = dataclasses.replace(self, sites=known, clocks=clocks, last_site=last_site)
        return updated, PreparedImages(load, pairs, labels, classes, days, gaps, elapsed)

    def example(self) -> Frames:
        """Returns a batch of one image with the shapes that `Detector.init` needs."""
        labels, seconds = np.zeros(1, np.int32), np.zeros(1, np.float32)
        images = np.zeros((1, *self.size, 1), np.float32)
        return Frames._make([images, np.ones(1, bool), labels, labels, seconds, seconds])

    def _quantise(self, data: ImageSet, positions: Indices) -> Images:
        images = np.empty((len(positions), *self.size), np.float32)
        for image, index in zip(images, data.indices[positions], strict=True):
            quantised = quantisation.to_bytes(data.pixels.image(index), self.normalisation)
            image[:] = quantisation.box_resize(quantised, *self.size)
        return images

    def _resize(self, data: ImageSet, positions: Indices) -> Images:
        images = data.pixels.batch(data.indices[positions], *self.size)
        if self.scaling != "range":
            return images
        # Min-max scaling takes the range of each image before it is resized.
        originals = map(data.pixels.image, data.indices[positions])
        low, high = np.array([(i.min(), i.max()) for i in originals]).T[:, :, None, None]
        return np.round(255 * (images - low) / np.where(high > low, high - low, 1)).clip(0, 255)

    def _fit_normalisation(self, data: ImageSet) -> Normalisation:
        """Returns the pixels' mean and standard deviation, or robust estimates of both."""
        chosen = np.linspace(0, len(data) - 1, min(len(data), MAX_SITE_IMAGES)).astype(int)
        parts = np.split(chosen, range(CHUNK_IMAGES, len(chosen), CHUNK_IMAGES))
        chunks = (self._resize(data, positions).astype(np.float64) for positions in parts)
        means, variances = np.hstack([(c.mean((1, 2)), c.var((1, 2))) for c in chunks])
        centre, variance = means.mean(), variances.mean() + means.var()
        if self.scaling == "site":  # With medians, a site's share of faults matters little.
            centre = np.median(means)
            sigma_of_means = MAD_TO_SIGMA * np.median(np.abs(means - centre))
            variance = np.median(variances) + sigma_of_means**2
        return float(centre), math.sqrt(variance) or 1.0

    def _fit_sites(self, data: ImageSet) -> dict[str, Normalisation]:
        """Fits each site that has enough images. A model with sites warns of the others."""
        fitted, sites = {}, _get_sites(data)
        for site in pd.unique(sites):
            if (count := np.sum(sites == site)) >= MIN_SITE_IMAGES:
                fitted[site] = self._fit_normalisation(data[sites == site])
            elif self.sites and (site or len(self.sites) > 1):
                warn(
                    f"{data.source}: the model does not know the site {site!r}, and {count} images "
                    "are too few to standardise it, so they are treated as the training images were"
                )
        return fitted

    def to_json(self) -> JsonDict:
        """Returns the `preprocessing` entry of model.json."""
        fields = dataclasses.asdict(self)
        return {"level" if name == "normalisation" else name: fields[name] for name in fields}

    @classmethod
    def from_json(cls, saved: JsonDict) -> Self:
        """Restores the result of `to_json`."""
        fields = {"normalisation" if key == "level" else key: saved[key] for key in saved}
        return cls(**_lists_to_tuples(fields))


def _lists_to_tuples(value: object) -> Any:
    if isinstance(value, dict):
        return {key: _lists_to_tuples(item) for key, item in value.items()}
    return tuple(value) if isinstance(value, list) else value


def _choose_size(intake: Intake, height: int, width: int) -> tuple[int, int]:
    """Returns a size of about the same aspect ratio, within the intake's budget of pixels."""
    shrink = min(1.0, math.sqrt(intake.most_pixels / (height * width)))
    sides = (max(side * shrink, _MIN_SIDE) for side in (height, width))
    height, width = (intake.multiple * max(1, round(side / intake.multiple)) for side in sides)
    return height, width


def _get_sites(data: ImageSet) -> np.ndarray:
    return np.full(len(data), "", object) if data.sites is None else data.sites.astype(object)


def _get_class_names(data: ImageSet) -> np.ndarray:
    names = np.full(len(data), "", object) if data.classes is None else data.classes.astype(object)
    return np.where(names == "", "anomalous", names)


def _list_classes(data: ImageSet) -> tuple[str, ...]:
    if data.labels is None:
        return ("normal", "anomalous")
    names = _get_class_names(data)
    normal = pd.Series(names[(data.labels == 0) & (names != "anomalous")]).mode()
    faults = pd.Series(names[data.labels == 1]).value_counts().sort_index()
    ordered = faults.sort_values(ascending=False, kind="stable").index
    return (str(normal[0]) if len(normal) else "normal", *(map(str, ordered)))
