"""Images that are ready to become batches, and are loaded from disk only when needed."""

import dataclasses
import tempfile
import weakref
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Float32, Float64, Int8

from zoo.data.image_set import Images, Indices
from zoo.detector import Frames

CHUNK_IMAGES = 256  # A pass over a whole set holds this many images in memory at once.


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedImages:
    """The fields of `Frames` for all readable images of a set. A position indexes those images.

    Attributes:
      load: Returns the resized and normalised pixels of the images at some positions.
      normalisations: The offset and the scale by which each image is normalised.
      labels: 0 normal, 1 anomalous, -1 not given.
      classes: Indices into the model's class names, or -1 if unknown.
      days: The number of each image's operating day. None if the images have no times.
      gaps: The seconds since the previous frame. NaN for the first frame of a day.
      elapsed: The seconds since the day began.
    """

    load: Callable[[Indices], Images]
    normalisations: Float64[np.ndarray, "n 2"]
    labels: Int8[np.ndarray, " n"]
    classes: Indices
    days: Indices | None
    gaps: Float32[np.ndarray, " n"]
    elapsed: Float32[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.labels)

    def to_original_units(self, image: np.ndarray, position: int) -> np.ndarray:
        """Returns `image` with the normalisation of the image at `position` undone."""
        offset, scale = self.normalisations[position].tolist()
        return image * scale + offset

    def argsort_by_day(self) -> Indices:
        """Returns all positions, site after site, so that each day's frames are consecutive."""
        return np.arange(len(self)) if self.days is None else np.argsort(self.days, kind="stable")

    def batch(self, positions: Indices, before: int | None = None) -> Frames:
        """Loads some images as one unpadded batch.

        Args:
          positions: The images. One that is not later on the same day as its predecessor in the
            batch gets a NaN gap.
          before: The last position of the previous batch, or -1 if this batch continues from the
            frames that the model saw last. With None, the first image has no predecessor.
        """
        elapsed, gaps = self.elapsed[positions], np.full(len(positions), np.nan, np.float32)
        if self.days is not None:
            previous = np.r_[positions[0] if before in (None, -1) else before, positions[:-1]]
            follows = (self.days[previous] == self.days[positions]) & (previous < positions)
            gaps[follows] = (elapsed - self.elapsed[previous])[follows]
            if before == -1:
                gaps[0] = self.gaps[positions[0]]
        labels, classes = (np.int32(field[positions]) for field in (self.labels, self.classes))
        images, valid = self.load(positions)[..., None], np.ones(len(positions), bool)
        return Frames._make([images, valid, labels, classes, gaps, elapsed])

    def cache_to_disk(self) -> Self:
        """Returns the same images, preprocessed once into a temporary file for repeated passes."""
        file = tempfile.TemporaryFile(prefix="zoo-images-")  # noqa: SIM115
        for start in range(0, len(self), CHUNK_IMAGES):
            images = self.load(np.arange(start, min(start + CHUNK_IMAGES, len(self))))
            file.write(images.tobytes())
        shape, size = images.shape[1:], images[0].nbytes

        def load(positions: Indices) -> Images:
            images = np.empty((len(positions), *shape), np.float32)
            for image, position in zip(images, positions.tolist(), strict=True):
                file.seek(position * size)
                file.readinto(image)
            return images

        weakref.finalize(load, file.close)
        return dataclasses.replace(self, load=load)
