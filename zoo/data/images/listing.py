"""Which images a source has and what it says of each, before any is decoded."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int8

from zoo.data.image_set import ImageSet, Pixels
from zoo.data.table import UNLABELLED
from zoo.errors import InputError, InputWarning

_MOST_NAMED = 3


@dataclasses.dataclass(frozen=True)
class Listing:
    """In input order. The fields are those of `ImageSet`, but any column may be all blank."""

    paths: Sequence[str]
    labels: Int8[np.ndarray, " n"] | None = None
    classes: Sequence[str] | None = None
    groups: Sequence[str] | None = None
    sites: Sequence[str] | None = None
    times: pd.DatetimeIndex | None = None


def assemble(
    listing: Listing, pixels: Pixels, problems: Sequence[str], unit: str, source: str
) -> ImageSet:
    """The set in time order. Warns of unreadable images, and refuses if there are no others."""
    _report(listing.paths, problems, source)
    labels, groups = listing.labels, _unless_blank(listing.groups)
    if groups is not None:
        for i in np.flatnonzero(groups == ""):
            groups[i] = f"({listing.paths[i]})"
    data = ImageSet(
        pixels=pixels,
        indices=np.arange(len(listing.paths)),
        paths=np.array(listing.paths, object),
        problems=np.array(problems, object),
        labels=None if labels is None or (labels == UNLABELLED).all() else labels,
        classes=_unless_blank(listing.classes),
        groups=groups,
        sites=_unless_blank(listing.sites),
        times=listing.times,
        unit=unit,
        source=source,
    )
    return data if data.times is None else data[np.argsort(data.times.asi8, kind="stable")]


def _unless_blank(texts: Sequence[str] | None) -> np.ndarray | None:
    return np.array(texts, object) if texts is not None and any(texts) else None


def _report(paths: Sequence[str], problems: Sequence[str], source: str) -> None:
    bad = [i for i, problem in enumerate(problems) if problem]
    named = ", ".join(f"{paths[i]!r} ({problems[i]})" for i in bad[:_MOST_NAMED])
    if len(bad) > _MOST_NAMED:
        named += f" and {len(bad) - _MOST_NAMED} more"
    if len(bad) == len(paths):
        is_misplaced = len(bad) > 1 and set(problems) == {"no such file"}
        remedy = "write paths relative to the manifest" if is_misplaced else "check the files"
        raise InputError(f"{source}: no image can be read: {named}; {remedy}.")
    if bad:
        message = f"{source}: {len(bad)} of {len(paths)} images cannot be read: {named}."
        warnings.warn(message, InputWarning, stacklevel=4)
