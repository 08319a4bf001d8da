"""Converts the preprocessing's fields to the values that model.json holds."""

import base64
import zlib
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float64

from zoo.utils.files import JsonDict


def to_json_dict(fields: Mapping[str, object]) -> JsonDict:
    """Returns `fields` with arrays and tuples as lists, NamedTuples as dicts, and NaN as None."""
    return {name: _to_json_value(value) for name, value in fields.items()}


def _to_json_value(value: object) -> object:
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.array(None), value).tolist()
    if isinstance(value, Mapping):
        return to_json_dict(value)
    if hasattr(value, "_asdict"):
        return to_json_dict(value._asdict())
    if isinstance(value, tuple | list):
        return list(map(_to_json_value, value))
    return None if isinstance(value, float) and np.isnan(value) else value


def encode_floats(array: Float64[np.ndarray, "*shape"]) -> str:
    """Returns a large array as compact, exact text: little-endian doubles, deflated, in Base64."""
    return base64.b64encode(zlib.compress(array.astype("<f8").tobytes(), 1)).decode()


def decode_floats(text: str, shape: tuple[int, ...]) -> Float64[np.ndarray, "*shape"]:
    """Returns the array that `encode_floats` wrote. Raises ValueError if `text` is damaged."""
    try:
        raw = zlib.decompress(base64.b64decode(text))
    except zlib.error as error:
        raise ValueError("an array of the preprocessing cannot be read") from error
    return np.frombuffer(raw, "<f8").reshape(shape).astype(np.float64)
