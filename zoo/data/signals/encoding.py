"""Arrays as compact text for model.json, exact to the bit."""

import base64
import zlib

import numpy as np
from jaxtyping import Float64


def encode_floats(array: Float64[np.ndarray, "*shape"]) -> str:
    """Returns the little-endian doubles of `array`, deflated and in Base64."""
    return base64.b64encode(zlib.compress(array.astype("<f8").tobytes(), 1)).decode()


def decode_floats(text: str, shape: tuple[int, ...]) -> Float64[np.ndarray, "*shape"]:
    """Returns the array that `encode_floats` wrote. Raises ValueError if `text` is damaged."""
    try:
        raw = zlib.decompress(base64.b64decode(text))
    except zlib.error as error:
        raise ValueError("an array of the preprocessing cannot be read") from error
    return np.frombuffer(raw, "<f8").reshape(shape).astype(np.float64)
