"""Parses and checks a detector's settings, by the type annotations of its fields."""

import dataclasses
import difflib
import math
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar

from zoo.errors import InputError

T = TypeVar("T")

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def require(settings: object, name: str, holds: bool, wanted: str) -> None:
    """Validates one setting, usually in `__post_init__`.

    Args:
      settings: The detector, or another dataclass.
      name: The field to name in the message.
      holds: Whether its value is valid.
      wanted: The valid values in words, such as "a positive number".

    Raises:
      InputError: `holds` is False.
    """
    if not holds:
        raise InputError(f"{name} is {getattr(settings, name)!r}: give {wanted}")


def added_setting(default: T, *, former: object) -> T:
    """Returns a dataclass field for a setting that older saved models lack.

    Args:
      default: The value for new models.
      former: The value with which an older model keeps its scores and the layout of its state.
    """
    return dataclasses.field(default=default, metadata={"former": former})


def list_former_settings(cls: type) -> dict[str, object]:
    """Returns the value that each `added_setting` of `cls` takes in a model that lacks it."""
    fields = dataclasses.fields(cls)
    return {field.name: field.metadata["former"] for field in fields if "former" in field.metadata}


def split_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Turns the values of `--set`, such as ["window=7d"], into {"window": "7d"}."""
    settings = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set={assignment} has no value: write --set=name=value")
        settings[name.strip()] = text.strip()
    return settings


def parse_settings(cls: type, given: Mapping[str, object]) -> dict[str, Any]:
    """Converts settings to the types of a dataclass's fields.

    Args:
      cls: The dataclass.
      given: Values by field name, as text or as read from JSON.

    Returns:
      Keyword arguments for `cls`.

    Raises:
      InputError: A name is unknown, or a value does not fit its type.
    """
    hints = typing.get_type_hints(cls)
    names = [field.name for field in dataclasses.fields(cls)]
    typed = {}
    for name, value in given.items():
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            remedy = f"did you mean {close[0]}?" if close else f"it has {', '.join(names)}"
            raise InputError(f"{cls.__name__} has no setting {name!r}: {remedy}")
        try:
            typed[name] = _convert(hints[name], value)
        except ValueError:
            raise InputError(f"{name} is {value!r}: give {_describe(hints[name])}") from None
    return typed


def _convert(kind: type, value: Any) -> object:
    origin, choices, text = typing.get_origin(kind), typing.get_args(kind), str(value)
    if origin in (types.UnionType, typing.Union):
        if type(None) in choices and text.lower() == "none":
            return None
        for choice in choices:
            try:
                return _convert(choice, value)
            except ValueError:
                continue
    elif origin is tuple:
        parts = value.strip("()[]").split(",") if isinstance(value, str) else value
        return tuple(_convert(choices[0], str(part).strip()) for part in parts if part != "")
    elif origin is Literal and text in choices:
        return text
    elif kind is bool and text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    elif kind in (int, str) or (kind is float and math.isfinite(float(text))):
        return kind(text)
    raise ValueError(text)


def _describe(kind: type) -> str:
    origin, choices = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        return "one of " + ", ".join(choices)
    if origin is tuple:
        return f"values with commas between, each {_describe(choices[0])}"
    return " or ".join(map(_describe, choices)) if choices else _KINDS.get(kind, "none")
