"""Hands out images that lie end to end in one buffer, in memory or in a file."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float32, Int, Num, UInt8
from numpy.lib.stride_tricks import sliding_window_view

_DTYPES = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "f4")))
_PIXELS_AT_ONCE = 1 << 20
NO_IMAGE = (0, 0, 0, 0)


def slot_of(image: Num[np.ndarray, "height width"], offset: int) -> tuple[int, int, int, int]:
    """Where a grey image is in a buffer: height, width, number type and first byte."""
    return image.shape[0], image.shape[1], _DTYPES.index(image.dtype), offset


@dataclasses.dataclass(frozen=True, eq=False)
class PackedPixels:
    """The `Pixels` of every reader.

    Attributes:
      open_buffer: Gives the bytes. A file is mapped anew each time and the map is dropped after
        use, so that its pages do not pile up in this process.
      slots: Each image's `slot_of`, or `NO_IMAGE`.
    """

    open_buffer: Callable[[], UInt8[np.ndarray, " bytes"]]
    slots: Int[np.ndarray, "stored 4"]
    sizes: Int[np.ndarray, "stored 2"] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", self.slots[:, :2])

    def image(self, index: int) -> Float32[np.ndarray, "height width"]:
        """Of size 0 by 0 where unreadable."""
        return self.batch(np.array([index]), *self.sizes[index])[0]

    def batch(
        self, indices: Int[np.ndarray, " n"], height: int, width: int
    ) -> Float32[np.ndarray, "n height width"]:
        batch = np.zeros((len(indices), height, width), np.float32)
        for rows, images in self._alike(self.slots[np.asarray(indices, np.int64)]):
            batch[rows] = resize(images, height, width)
        return batch

    def _alike(
        self, slots: Int[np.ndarray, "n 4"]
    ) -> Iterator[tuple[Int[np.ndarray, " some"], Num[np.ndarray, "some height width"]]]:
        """Positions among the slots and their images, a few of one size and type at a time."""
        left = np.flatnonzero(slots[:, 0])
        while len(left):
            height, width, code = kind = slots[left[0], :3]
            is_alike = (slots[left, :3] == kind).all(axis=1)
            rows, left = left[is_alike], left[~is_alike]
            dtype, step = _DTYPES[code], max(1, _PIXELS_AT_ONCE // (height * width))
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                windows = sliding_window_view(self.open_buffer(), height * width * dtype.itemsize)
                yield some, windows[slots[some, 3]].view(dtype).reshape(-1, height, width)


def resize(
    images: Num[np.ndarray, "n old_height old_width"], height: int, width: int
) -> Num[np.ndarray, "n height width"]:
    """Antialiased. Each image keeps its mean and stays within its range."""
    count, old_height, old_width = images.shape
    if (old_height, old_width) == (height, width):
        return images
    # Without its level, rounding cannot draw a pattern on a flat image.
    level = images[:, :1, :1].astype(np.float32)
    relief = images - level
    if old_height != height:
        relief = _weights(old_height, height) @ relief
    if old_width != width:
        relief = relief.reshape(-1, old_width) @ _weights(old_width, width).T
    return relief.reshape(count, height, width) + level


@functools.lru_cache(maxsize=64)
def _weights(old: int, new: int) -> Float32[np.ndarray, "new old"]:
    """Each new pixel is the mean, over its extent, of the line through the old pixels' centres."""
    edges = np.linspace(0, old, new + 1)[:, None]
    centres = np.arange(-1, old + 1) + 0.5
    distance = np.clip(edges - centres, -1, 1)
    weights = np.diff(distance - distance * np.abs(distance) / 2, axis=0) * new / old
    weights[:, 1] += weights[:, 0]  # Beyond the border, the outer pixel goes on.
    weights[:, -2] += weights[:, -1]
    return weights[:, 1:-1].astype(np.float32)
