"""Decodes NumPy's .npy, a frame at a time."""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np
import numpy.lib.format as npy

from zoo.readers.images.grey import DecodedImage, is_one_image, move_channels_last
from zoo.readers.images.limits import UnreadableError, check_bytes, check_frames, check_size

_MIN_SIDE = 8  # With a shorter a or b, [a, b, 3] is a stack of narrow frames and no picture.


def decode(file: IO[bytes]) -> Iterator[DecodedImage]:
    """Yields the frames of an array that is one image, or a stack of them along its first axis."""
    is_version_1 = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    if dtype.kind not in "biuf":
        raise UnreadableError(f"it holds {dtype} values, not real numbers")
    is_single = len(shape) == 2 or (is_one_image(shape) and min(shape[:2]) >= _MIN_SIDE)
    count, frame_shape = (1, shape) if is_single else (shape[0] if shape else 0, shape[1:])
    image_shape = move_channels_last(np.broadcast_to(np.uint8(0), frame_shape)).shape
    if count < 1 or not is_one_image(image_shape):
        raise UnreadableError(f"its shape is {shape}, which is no image and no stack of them")
    check_frames(count)
    check_size(*image_shape[:2])

    def read(shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        check_bytes(size)
        if len(data := file.read(size)) < size:
            raise UnreadableError("cut short")
        return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")

    # In Fortran order, each frame is spread over the whole file.
    frames = read((count, *frame_shape)) if is_fortran else map(read, [frame_shape] * count)
    return (DecodedImage(move_channels_last(frame)) for frame in frames)
