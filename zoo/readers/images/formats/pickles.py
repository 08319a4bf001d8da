"""Decodes a pickled frame, without running anything that the pickle names.

NumPy's constructors trust their arguments, down to pointers, so they are not allowed either.
Stand-ins collect the arguments, and the array is then built from checked bytes.
"""

import datetime
import io
import pickle
import re
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from zoo.data.table import UNLABELLED
from zoo.readers.images.grey import DecodedImage, is_one_image, move_channels_last
from zoo.readers.images.limits import UnreadableError, check_size

_LABELS = {
    **dict.fromkeys(("0", "0.0", "false", "normal"), 0),
    **dict.fromkeys(("1", "1.0", "true", "anomalous", "anomaly", "abnormal"), 1),
    **dict.fromkeys(("", "-1", "-1.0", "nan", "none", "unlabelled", "unlabeled"), UNLABELLED),
}
_PHASES = {
    **dict.fromkeys(("s", "start", "starting"), "start"),
    **dict.fromkeys(("m", "middle"), "middle"),
    **dict.fromkeys(("e", "end", "ending"), "end"),
}


def decode(file: IO[bytes]) -> Iterator[DecodedImage]:
    """Yields the one frame of a pickled array, or of a dict with `image`, `label` and `setting`."""
    loaded = _Unpickler(io.BytesIO(file.read()), encoding="latin-1").load()
    items = (loaded if isinstance(loaded, dict) else {"image": loaded}).items()
    fields = {key: value.array if isinstance(value, _Array) else value for key, value in items}
    image = fields.get("image")
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "biuf":
        raise UnreadableError("it holds no array of numbers, nor a dict with one as 'image'")
    if not is_one_image((image := move_channels_last(image)).shape):
        raise UnreadableError(f"its array has shape {image.shape}, which is not one image")
    check_size(*image.shape[:2])
    label, phase = _to_text(fields.get("label")), _to_text(fields.get("setting"))
    note = f"its label {label!r} is neither 0 nor 1, so it counts as not given"
    yield DecodedImage(
        image,
        label=_LABELS.get(label.lower(), UNLABELLED),
        phase=_PHASES.get(phase.lower(), phase),
        notes=() if label.lower() in _LABELS else (note,),
    )


def _to_text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str | int | float):
        return str(value).strip()[:40]
    return "" if value is None else type(value).__name__


class _DType:
    """Stands in for a dtype."""

    def __init__(self, code: str, *_: object) -> None:
        if not re.fullmatch(r"[biufSUMm]\d{1,4}", code):
            raise UnreadableError("it holds an array of objects or records, not of numbers")
        self.code, self.order = code, "="

    def __setstate__(self, state: tuple) -> None:
        self.order = {"<": "<", ">": ">"}.get(state[1], "=")

    def to_array(self, data: bytes | str) -> np.ndarray:
        raw = data.encode("latin-1") if isinstance(data, str) else data  # Python 2 wrote text.
        return np.frombuffer(raw, self.order + self.code)


class _Array:
    """Stands in for an array, whose content a pickle sets only after creating it."""

    array = np.empty(0)

    def __setstate__(self, state: tuple) -> None:
        shape, dtype, is_fortran, data = state[-4:]
        self.array = _from_buffer(data, dtype, shape, "F" if is_fortran else "C").array


def _from_buffer(
    data: bytes, dtype: _DType, shape: tuple, order: str, axes: tuple | None = None
) -> _Array:
    stand_in = _Array()
    array = dtype.to_array(data).reshape(shape, order="F" if order == "F" else "C")
    stand_in.array = array if axes is None else array.transpose(axes)
    return stand_in


_NUMPY_GLOBALS: dict[str, Callable[..., object]] = {
    "dtype": _DType,
    "ndarray": lambda: None,  # It is only ever passed as an argument.
    "_reconstruct": lambda *_: _Array(),
    "_frombuffer": _from_buffer,
    "scalar": lambda dtype, data: dtype.to_array(data).item() if data else "",
}
_OTHER_GLOBALS: dict[tuple[str, str], Callable[..., object]] = {
    ("_codecs", "encode"): lambda text, _: text.encode("latin-1"),  # Old protocols' bytes.
    ("builtins", "bytes"): lambda: b"",
    ("builtins", "bytearray"): lambda data=b"": memoryview(data).tobytes(),
    ("builtins", "complex"): complex,
    ("builtins", "set"): set,
    ("builtins", "frozenset"): frozenset,
    ("collections", "OrderedDict"): dict,
    **{
        ("datetime", name): getattr(datetime, name)
        for name in ("date", "datetime", "time", "timedelta", "timezone")
    },
}


class _Unpickler(pickle._Unpickler):
    """An allowlist on Python's unpickler. The C one allocates whatever a damaged length says."""

    dispatch = dict(pickle._Unpickler.dispatch)  # noqa: RUF012
    dispatch[pickle.BYTEARRAY8[0]] = dispatch[pickle.BINBYTES8[0]]

    def find_class(self, module: str, name: str) -> Callable[..., object]:
        if re.fullmatch(r"numpy(\._?core\.(multiarray|numeric))?", module):
            make = _NUMPY_GLOBALS.get(name)
        else:
            make = _OTHER_GLOBALS.get((module.replace("__builtin__", "builtins"), name))
        if make is None:
            requested = ascii(f"{module}.{name}"[:60])
            raise UnreadableError(
                f"it asks for {requested}; only arrays and plain values are loaded"
            )
        # A pickle can set attributes on what it is given, so it gets a throwaway wrapper.
        return lambda *arguments: make(*arguments)
