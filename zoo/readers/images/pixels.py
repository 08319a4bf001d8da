"""Stores images end to end in one buffer, in memory or in a file, and serves them in batches."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float32, Int, Num, UInt8
from numpy.lib.stride_tricks import sliding_window_view

from zoo.data.image_set import Images, Indices

NO_IMAGE = (0, 0, 0, 0)  # This is the slot of an unreadable image.
CHUNK_PIXELS = 1 << 20
_DTYPES = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "f4")))


def make_slot(image: Num[np.ndarray, "height width"], offset: int) -> tuple[int, ...]:
    """Returns the height, width, type code and byte offset of a grey image in a buffer."""
    return *image.shape, _DTYPES.index(image.dtype), offset


@dataclasses.dataclass(frozen=True, eq=False)
class PackedPixels:
    """The implementation of `zoo.data.image_set.Pixels` that every reader uses.

    Attributes:
      open_buffer: Returns the bytes. For a file it maps them anew at each call, and the map is
        dropped after use, so that its pages do not pile up in this process.
      slots: The result of `make_slot` for each image, or `NO_IMAGE`.
    """

    open_buffer: Callable[[], UInt8[np.ndarray, " bytes"]]
    slots: Int[np.ndarray, "stored 4"]

    @property
    def sizes(self) -> Int[np.ndarray, "stored 2"]:
        """The height and width of each image. Both are 0 for an unreadable one."""
        return self.slots[:, :2]

    def image(self, index: int) -> Float32[np.ndarray, "height width"]:
        """Returns one image at its original size, which is 0 by 0 if it is unreadable."""
        return self.batch(np.array([index]), *self.sizes[index])[0]

    def batch(self, indices: Indices, height: int, width: int) -> Images:
        """Returns several images, resized to one size. An unreadable one is all zeros."""
        batch = np.zeros((len(indices), height, width), np.float32)
        slots = self.slots[np.asarray(indices, np.int64)]
        remaining = np.flatnonzero(slots[:, 0])
        while len(remaining):  # Each pass takes all images of one size and type.
            old_height, old_width, code = layout = slots[remaining[0], :3]
            is_alike = (slots[remaining, :3] == layout).all(axis=1)
            alike, remaining = remaining[is_alike], remaining[~is_alike]
            dtype, step = _DTYPES[code], max(1, CHUNK_PIXELS // (old_height * old_width))
            for rows in np.split(alike, range(step, len(alike), step)):
                size = old_height * old_width * dtype.itemsize
                raw = sliding_window_view(self.open_buffer(), size)[slots[rows, 3]]
                batch[rows] = resize(raw.view(dtype).reshape(-1, *layout[:2]), height, width)
        return batch


def resize(images: Num[np.ndarray, "n h w"], height: int, width: int) -> Num[np.ndarray, "n y x"]:
    """Resizes images with antialiasing. Each keeps its mean, and stays within its range."""
    count, old_height, old_width = images.shape
    if (old_height, old_width) == (height, width):
        return images
    # With an offset subtracted, rounding errors cannot draw a pattern on a flat image.
    offset = images[:, :1, :1].astype(np.float32)
    centred = images - offset
    if old_height != height:
        centred = _make_weights(old_height, height) @ centred
    if old_width != width:
        centred = centred.reshape(-1, old_width) @ _make_weights(old_width, width).T
    return centred.reshape(count, height, width) + offset


@functools.lru_cache(maxsize=64)
def _make_weights(old: int, new: int) -> Float32[np.ndarray, "new old"]:
    """Returns weights that average the old pixels' linear interpolation over each new pixel."""
    edges = np.linspace(0, old, new + 1)[:, None]
    centres = np.arange(-1, old + 1) + 0.5
    distance = np.clip(edges - centres, -1, 1)
    weights = np.diff(distance - distance * np.abs(distance) / 2, axis=0) * new / old
    weights[:, 1] += weights[:, 0]  # The edge pixels are repeated beyond the border.
    weights[:, -2] += weights[:, -1]
    return weights[:, 1:-1].astype(np.float32)
