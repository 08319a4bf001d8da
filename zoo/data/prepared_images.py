"""Images that are ready to become batches, read from the disk as they are needed."""

import dataclasses
import tempfile
import weakref
from collections.abc import Callable

import numpy as np
from jaxtyping import Float32, Float64, Int, Int8

from zoo.detector import Frames

_CHUNK = 256

Load = Callable[[Int[np.ndarray, " n"]], Float32[np.ndarray, "n height width"]]


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedImages:
    """All that `Frames` holds, for each image of a set.

    Attributes:
      load: Preprocessed pixels, by position.
      levels: The centre and the scale that each image was standardised by.
      labels: 0 normal, 1 anomalous, -1 not given.
      classes: Indices into the model's class names; -1 not known.
      days: The operating day; None without times.
      gaps: Seconds since the frame before, NaN for the first of a day.
      elapsed: Seconds since the day began.
    """

    load: Load
    levels: Float64[np.ndarray, "n 2"]
    labels: Int8[np.ndarray, " n"]
    classes: Int[np.ndarray, " n"]
    days: Int[np.ndarray, " n"] | None
    gaps: Float32[np.ndarray, " n"]
    elapsed: Float32[np.ndarray, " n"]

    def __len__(self) -> int:
        return len(self.labels)

    def to_original_units(
        self, image: Float32[np.ndarray, "h w"], position: int
    ) -> Float32[np.ndarray, "h w"]:
        """Undoes the standardisation of the image at `position`."""
        centre, scale = self.levels[position].tolist()
        return image * scale + centre

    def argsort_by_day(self) -> Int[np.ndarray, " n"]:
        """The positions site after site, so that each day's frames follow one another."""
        return np.arange(len(self)) if self.days is None else np.argsort(self.days, kind="stable")

    def batch(self, positions: Int[np.ndarray, " n"], before: int | None = None) -> Frames:
        """These images. Where one is not later in the day of the one before, its gap is NaN.

        `before` is the position that the previous batch ended with, or -1 if this one follows on
        from the frames that the model saw last.
        """
        elapsed, gaps = self.elapsed[positions], np.full(len(positions), np.nan, np.float32)
        if self.days is not None:
            earlier = np.r_[positions[0] if before in (None, -1) else before, positions[:-1]]
            follows = (self.days[earlier] == self.days[positions]) & (earlier < positions)
            gaps[follows] = (elapsed - self.elapsed[earlier])[follows]
            if before == -1:
                gaps[0] = self.gaps[positions[0]]
        labels, classes = (np.int32(part[positions]) for part in (self.labels, self.classes))
        valid = np.ones(len(positions), bool)
        parts: list = [self.load(positions)[..., None], valid, labels, classes, gaps, elapsed]
        return Frames(*parts)

    def cache_to_disk(self) -> "PreparedImages":
        """The same, preprocessed once into a temporary file, for the many passes of training."""
        file = tempfile.TemporaryFile(prefix="zoo-images-")  # noqa: SIM115
        for start in range(0, len(self), _CHUNK):
            images = self.load(np.arange(start, min(start + _CHUNK, len(self))))
            file.write(images.tobytes())
        shape, size = images.shape[1:], images[0].nbytes

        def load(positions: Int[np.ndarray, " n"]) -> Float32[np.ndarray, "n height width"]:
            images = np.empty((len(positions), *shape), np.float32)
            for image, position in zip(images, positions.tolist(), strict=True):
                file.seek(position * size)
                file.readinto(image)
            return images

        weakref.finalize(load, file.close)
        return dataclasses.replace(self, load=load)
