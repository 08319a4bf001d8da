"""Loads pickles of arrays and plain values, and runs nothing that a pickle names.

NumPy's own constructors trust their arguments, down to pointers. So they are not admitted either:
stand-ins gather the arguments, and the array is made from checked bytes.
"""

import datetime
import io
import pickle
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from zoo.readers.images.limits import UnreadableError


class _Type:
    """Stands in for a dtype."""

    def __init__(self, code: str, *_: object) -> None:
        if not re.fullmatch(r"[biufSUMm]\d{1,4}", code):
            raise UnreadableError("it holds an array of objects or records, not of numbers")
        self.code, self.order = code, "="

    def __setstate__(self, state: tuple) -> None:
        self.order = {"<": "<", ">": ">"}.get(state[1], "=")

    def values(self, data: bytes | str) -> np.ndarray:
        raw = data.encode("latin-1") if isinstance(data, str) else data  # Text in Python 2.
        return np.frombuffer(raw, self.order + self.code)


class _Array:
    """Stands in for an array, whose content comes after it is made."""

    array = np.empty(0)

    def __setstate__(self, state: tuple) -> None:
        shape, kind, is_by_column, data = state[-4:]
        self.array = _from_buffer(data, kind, shape, "F" if is_by_column else "C").array


def _from_buffer(data: bytes, kind: _Type, shape: tuple, order: Any, axes: Any = None) -> _Array:
    made = _Array()
    array = kind.values(data).reshape(shape, order="F" if order == "F" else "C")
    made.array = array if axes is None else array.transpose(axes)
    return made


_NUMPY: dict[str, Callable[..., object]] = {
    "dtype": _Type,
    "ndarray": lambda: None,  # Only ever an argument.
    "_reconstruct": lambda *_: _Array(),
    "_frombuffer": _from_buffer,
    "scalar": lambda kind, data: kind.values(data).item() if data else "",
}
_PLAIN: dict[tuple[str, str], Callable[..., object]] = {
    ("_codecs", "encode"): lambda text, _: text.encode("latin-1"),  # Bytes in protocols 0 to 2.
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
    """The one in C takes whatever memory a damaged length or index asks for."""

    dispatch = dict(pickle._Unpickler.dispatch)  # noqa: RUF012
    dispatch[pickle.BYTEARRAY8[0]] = dispatch[pickle.BINBYTES8[0]]

    def find_class(self, module: str, name: str) -> Any:
        if re.fullmatch(r"numpy(\._?core\.(multiarray|numeric))?", module):
            make = _NUMPY.get(name)
        else:
            make = _PLAIN.get((module.replace("__builtin__", "builtins"), name))
        if make is None:
            asked = ascii(f"{module}.{name}"[:60])
            raise UnreadableError(f"it asks for {asked}; only arrays and plain values are loaded")
        return lambda *arguments: make(*arguments)  # A pickle can set attributes on what it gets.


def load_plain(data: bytes) -> object:
    """The pickled value. An array is given as one at the top, or as a value of a dict there."""

    def real(value: object) -> object:
        return value.array if isinstance(value, _Array) else value

    loaded = _Unpickler(io.BytesIO(data), encoding="latin-1").load()
    return {k: real(v) for k, v in loaded.items()} if isinstance(loaded, dict) else real(loaded)
