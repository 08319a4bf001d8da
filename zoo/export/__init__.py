"""Scorers that run without this library. A format is one module with `write(model, out)`."""

import importlib
import os
from pathlib import Path

from zoo.errors import InputError
from zoo.model import Model

FORMATS = {"stablehlo": "zoo.export.stablehlo", "c": "zoo.export.c"}


def export(model: Model, format: str, out: str | os.PathLike) -> list[Path]:
    """Writes `model` in one of `FORMATS`, and returns the files."""
    if format not in FORMATS:
        raise InputError(f"there is no format {format!r}: choose from {', '.join(FORMATS)}")
    return importlib.import_module(FORMATS[format]).write(model, Path(out))
