"""A set of images on the host, as every image reader returns it."""

import dataclasses
from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float32, Int, Int8

Images = Float32[np.ndarray, "n height width"]
Indices = Int[np.ndarray, " n"]


class Pixels(Protocol):
    """A store of decoded grey images. A large one is on disk, and is read on demand."""

    @property
    def sizes(self) -> Int[np.ndarray, "stored 2"]:
        """The height and width of each stored image. Both are 0 for an unreadable one."""

    def image(self, index: int) -> Float32[np.ndarray, "height width"]:
        """Returns one image at its original size, with the file's values."""

    def batch(self, indices: Indices, height: int, width: int) -> Images:
        """Returns several images, resized to one size. An unreadable one is all zeros."""


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    """Grey images in time order, or in input order if they have no times.

    `zoo.read` returns one for image data. Its length is its number of images, readable or not.
    Indexing it with a slice, a boolean mask or an array of positions returns a subset that shares
    the same `pixels`. An optional column is None if no image has a value for it.

    Attributes:
      pixels: The store that holds the images.
      indices: Each image's index in `pixels`.
      paths: Each image's path, as its manifest or folder gives it.
      problems: Why each image could not be read, or "" if it could.
      labels: The ground truth: 0 normal, 1 anomalous, -1 not given.
      classes: The kind of fault, or the name of the normal class; "" where not given.
      groups: What each image belongs to, such as a PV module or a day. An image with a blank
        group forms a group by itself.
      sites: The plant that each image is from; "" where not given.
      times: The time of each image, never NaT.
      unit: The pixels' unit, such as "8-bit" or "celsius"; "" if unknown.
      source: What messages call the data, usually its path.
      phases: The part of the day ("start", "middle" or "end") if a pickle gives it, else "".
      notes: The reader's warnings.

    Example:
      >>> import numpy as np
      >>> import zoo
      >>> images = np.arange(3.0)[:, None, None] * np.ones((8, 6))
      >>> data = zoo.read(images, labels=[0, 0, 1], groups=["m1", "m1", "m2"])
      >>> len(data), data.modules().nunique()
      (3, 2)
      >>> faulty = data[data.labels == 1]
      >>> image = faulty.pixels.image(faulty.indices[0])
      >>> image.shape, float(image.mean())
      ((8, 6), 2.0)
    """

    pixels: Pixels
    indices: Indices
    paths: np.ndarray
    problems: np.ndarray
    labels: Int8[np.ndarray, " n"] | None = None
    classes: np.ndarray | None = None
    groups: np.ndarray | None = None
    sites: np.ndarray | None = None
    times: pd.DatetimeIndex | None = None
    unit: str = ""
    source: str = "the data"
    phases: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    @property
    def readable(self) -> Bool[np.ndarray, " n"]:
        """A mask of the images that could be decoded."""
        return self.problems == ""

    def modules(self) -> pd.MultiIndex:
        """Returns a (site, group) key for each image, equal for all views of one module.

        The site is part of the key because two sites may use the same group names. Without
        `groups`, each image is a module by itself.
        """
        sites = np.full(len(self), "") if self.sites is None else self.sites
        groups = self.indices if self.groups is None else self.groups
        return pd.MultiIndex.from_arrays([sites, groups])

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, images: slice | np.ndarray) -> "ImageSet":
        names = [name for name in vars(self) if name not in ("pixels", "unit", "source", "notes")]
        columns = {name: field for name in names if (field := getattr(self, name)) is not None}
        return dataclasses.replace(self, **{name: field[images] for name, field in columns.items()})
