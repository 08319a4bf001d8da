"""The list of a source's images with their labels, and its assembly into an `ImageSet`."""

import collections
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Int8

from zoo.data.image_set import ImageSet, Indices, Pixels
from zoo.data.table import UNLABELLED
from zoo.errors import InputError, warn
from zoo.readers.images.classes import is_normal, label_classes
from zoo.readers.images.grey import DecodedImage
from zoo.utils.text import compose_accents

_MAX_NAMED_FILES = 3
_MAX_NOTES = 8


class Listing(NamedTuple):
    """A source's images in input order, before any is decoded.

    The fields are those of `ImageSet`, except that a column may be present and all blank.
    """

    paths: Sequence[str]
    labels: Int8[np.ndarray, " n"] | None = None
    classes: Sequence[str] | None = None
    groups: Sequence[str] | None = None
    sites: Sequence[str] | None = None
    times: pd.DatetimeIndex | None = None
    notes: Sequence[str] = ()

    def take(self, rows: Indices) -> "Listing":
        """Returns the listing of these rows, which may repeat."""
        columns = {k: v for k, v in self._asdict().items() if v is not None and k != "notes"}
        columns |= {k: np.array(v, object) for k, v in columns.items() if isinstance(v, list)}
        return self._replace(**{name: column[rows] for name, column in columns.items()})

    def infer_labels(self) -> Self:
        """Returns the listing labelled by class, if it has no labels and a plainly normal class."""
        has_labels = self.labels is not None and self.labels.max() >= 0
        if has_labels or not self.classes or not any(map(is_normal, set(self.classes))):
            return self
        return self._replace(labels=label_classes(self.classes))


def assemble(
    listing: Listing, frames: Sequence[DecodedImage], pixels: Pixels, unit: str, source: str
) -> ImageSet:
    """Combines a listing with its decoded images, and warns of their problems and notes.

    Args:
      listing: One row an image. Its labels take precedence over those of `frames`.
      frames: What decoding found out about each image.
      pixels: The images, in the same order.
      unit: The pixels' unit.
      source: What messages call the data.

    Returns:
      The set, in time order if it has times.

    Raises:
      InputError: If no image is readable.
    """
    problems = [frame.problem for frame in frames]
    _report_problems(listing.paths, problems, source)
    for note in listing.notes:
        warn(f"{source}: {note}.")
    labels = np.array([frame.label for frame in frames], np.int8)
    if listing.labels is not None:
        labels = np.where(listing.labels < 0, labels, listing.labels)
    if (groups := _to_column(listing.groups)) is not None:
        for i in np.flatnonzero(groups == "").tolist():
            groups[i] = f"({listing.paths[i]})"
    data = ImageSet(
        pixels=pixels,
        indices=np.arange(len(frames)),
        paths=np.array(listing.paths, object),
        problems=np.array(problems, object),
        labels=None if (labels == UNLABELLED).all() else labels,
        classes=_to_column(listing.classes),
        groups=groups,
        sites=_to_column(listing.sites),
        times=listing.times,
        unit=unit,
        source=source,
        phases=_to_column([frame.phase for frame in frames]),
        notes=tuple(listing.notes),
    )
    return data if data.times is None else data[np.argsort(data.times.asi8, kind="stable")]


def summarise_notes(paths: Sequence[str], frames: Sequence[DecodedImage]) -> list[str]:
    """Returns each of the frames' most frequent notes once, with the first path that has it."""
    if len(paths) == 1:
        return list(frames[0].notes)
    by_note = collections.defaultdict(list)
    for path, frame in zip(paths, frames, strict=True):
        for note in frame.notes:
            by_note[note].append(path)
    return [
        f"{first!r}{f' (and {len(others):,} more)' if others else ''}: {note}"
        for note, (first, *others) in sorted(by_note.items(), key=lambda item: -len(item[1]))
    ][:_MAX_NOTES]


def _to_column(texts: Sequence[str] | None) -> np.ndarray | None:
    """Returns the texts as an array, or None if all are blank."""
    if texts is None or not any(texts):
        return None
    # Unicode has two spellings of an accent, which must not split one group in two.
    composed = {text: compose_accents(text) for text in set(texts)}
    return np.array([composed[text] for text in texts], object)


def _report_problems(paths: Sequence[str], problems: Sequence[str], source: str) -> None:
    bad = [i for i, problem in enumerate(problems) if problem]
    named = ", ".join(f"{paths[i]!r} ({problems[i]})" for i in bad[:_MAX_NAMED_FILES])
    if len(bad) > _MAX_NAMED_FILES:
        named += f" and {len(bad) - _MAX_NAMED_FILES} more"
    if len(bad) == len(paths):
        are_missing = len(bad) > 1 and set(problems) == {"no such file"}
        remedy = "write paths relative to the manifest" if are_missing else "check the files"
        if are_missing and not any(map(str.isascii, paths)):
            remedy += ", or give its --encoding"
        raise InputError(f"{source}: no image can be read: {named}; {remedy}.")
    if bad:
        warn(f"{source}: {len(bad)} of {len(paths)} images cannot be read: {named}.")
