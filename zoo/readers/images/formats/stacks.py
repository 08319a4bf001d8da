"""NumPy's .npy, read a frame at a time."""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np

from zoo.readers.images.grey import Decoded, channels_last, is_one_image
from zoo.readers.images.limits import UnreadableError, check_bytes, check_frames, check_size

_LEAST_SIDE = 8  # Of [a, b, 3], for it to be one picture and not a stack of narrow frames.


def decode_npy(file: IO[bytes]) -> Iterator[Decoded]:
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, is_by_column, dtype = read_header(file)
    if dtype.kind not in "biuf":
        raise UnreadableError(f"it holds {dtype} values, not real numbers")
    is_single = len(shape) == 2 or (is_one_image(shape) and min(shape[:2]) >= _LEAST_SIDE)
    count, each = (1, shape) if is_single else (shape[0] if shape else 0, shape[1:])
    last = channels_last(np.broadcast_to(np.uint8(0), each)).shape
    if count < 1 or not is_one_image(last):
        raise UnreadableError(f"its shape is {shape}, which is no image and no stack of them")
    check_frames(count)
    check_size(*last[:2])

    def read(shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        check_bytes(size)
        if len(data := file.read(size)) < size:
            raise UnreadableError("cut short")
        return np.frombuffer(data, dtype).reshape(shape, order="F" if is_by_column else "C")

    # Stored by column, a frame is spread over the whole file.
    frames = read((count, *each)) if is_by_column else (read(each) for _ in range(count))
    return (Decoded(channels_last(frame)) for frame in frames)
