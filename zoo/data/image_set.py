"""A set of images on the host, as every image reader delivers it."""

import dataclasses
from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float32, Int, Int8


class Pixels(Protocol):
    """Decoded images, kept outside memory."""

    @property
    def sizes(self) -> Int[np.ndarray, "stored 2"]:
        """Height and width; 0 where unreadable."""

    def image(self, index: int) -> Float32[np.ndarray, "height width"]:
        """In the file's own values."""

    def batch(
        self, indices: Int[np.ndarray, " n"], height: int, width: int
    ) -> Float32[np.ndarray, "n height width"]:
        """Resized where needed; zeros where unreadable."""


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    """Grey images in time order, or in input order where there are no times.

    Indexing by a slice, a mask or positions gives a subset that shares the pixels.

    Attributes:
      pixels: Where the images are.
      indices: Each image's place in `pixels`.
      paths: What to call each image, as its manifest does.
      problems: Why an image could not be read; "" if it could.
      labels: 0 normal, 1 anomalous, -1 not given.
      classes: The kind of fault, or the name of the normal class; "" where not given.
      groups: Such as a module or a day. An image with a blank group is given one of its own.
      sites: The plant; "" where not given.
      times: Never NaT.
      unit: Of the pixels, such as "8-bit" or "celsius"; "" if unknown.
      source: What to call the data in messages.
      phases: "start", "middle" or "end" of the day, where pickles give it; else "".
      notes: What the reader warned of.
    """

    pixels: Pixels
    indices: Int[np.ndarray, " n"]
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
        return self.problems == ""

    def modules(self) -> pd.MultiIndex:
        """What each image is a view of. Two sites may use one group name for different things."""
        sites = np.full(len(self), "") if self.sites is None else self.sites
        return pd.MultiIndex.from_arrays(
            [sites, self.indices if self.groups is None else self.groups]
        )

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, images: slice | np.ndarray) -> "ImageSet":
        names = ("indices", "paths", "problems", "labels", "classes", "groups", "sites", "times")
        parts = {name: getattr(self, name) for name in (*names, "phases")}
        return dataclasses.replace(
            self, **{k: v[images] for k, v in parts.items() if v is not None}
        )
