"""Which images a source has and what it says of each, before any is decoded."""

import collections
import dataclasses
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Int8

from zoo.data.image_set import ImageSet, Pixels
from zoo.data.table import UNLABELLED
from zoo.errors import InputError, warn

_MOST_NAMED = 3
_MOST_NOTES = 8


@dataclasses.dataclass(frozen=True)
class Listing:
    """In input order. The fields are those of `ImageSet`, but any column may be all blank."""

    paths: Sequence[str]
    labels: Int8[np.ndarray, " n"] | None = None
    classes: Sequence[str] | None = None
    groups: Sequence[str] | None = None
    sites: Sequence[str] | None = None
    times: pd.DatetimeIndex | None = None
    phases: Sequence[str] | None = None
    notes: Sequence[str] = ()

    def take(self, rows: Int[np.ndarray, " n"]) -> "Listing":
        """These rows, each as often as it is given."""
        taken: dict[str, Any] = {}
        for name, column in vars(self).items():
            if column is not None and name != "notes":
                is_list = isinstance(column, list)
                taken[name] = [column[row] for row in rows.tolist()] if is_list else column[rows]
        return dataclasses.replace(self, **taken)


def assemble(
    listing: Listing, pixels: Pixels, problems: Sequence[str], unit: str, source: str
) -> ImageSet:
    """The set in time order. Warns of unreadable images, and refuses if there are no others."""
    _report(listing.paths, problems, source)
    for note in listing.notes:
        warn(f"{source}: {note}.")
    labels, groups = listing.labels, _unless_blank(listing.groups)
    if groups is not None:
        for i in np.flatnonzero(groups == "").tolist():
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
        phases=_unless_blank(listing.phases),
        notes=tuple(listing.notes),
    )
    return data if data.times is None else data[np.argsort(data.times.asi8, kind="stable")]


def grouped_notes(paths: Sequence[str], notes: Iterable[Sequence[str]]) -> list[str]:
    """Each thing that is said of some images, once, after the first of them."""
    if len(paths) == 1:
        return [note for said in notes for note in said]
    firsts: dict[str, str] = {}
    counts: collections.Counter[str] = collections.Counter()
    for path, said in zip(paths, notes, strict=True):
        for note in said:
            firsts.setdefault(note, path)
            counts[note] += 1
    return [
        f"{firsts[note]!r}{f' (and {count - 1:,} more)' if count > 1 else ''}: {note}"
        for note, count in counts.most_common(_MOST_NOTES)
    ]


def _unless_blank(texts: Sequence[str] | None) -> np.ndarray | None:
    if texts is None or not any(texts):
        return None
    # An accent has two spellings, which must not make two groups of one.
    composed = {text: unicodedata.normalize("NFC", text) for text in set(texts)}
    return np.array([composed[text] for text in texts], object)


def _report(paths: Sequence[str], problems: Sequence[str], source: str) -> None:
    bad = [i for i, problem in enumerate(problems) if problem]
    named = ", ".join(f"{paths[i]!r} ({problems[i]})" for i in bad[:_MOST_NAMED])
    if len(bad) > _MOST_NAMED:
        named += f" and {len(bad) - _MOST_NAMED} more"
    if len(bad) == len(paths):
        is_misplaced = len(bad) > 1 and set(problems) == {"no such file"}
        remedy = "write paths relative to the manifest" if is_misplaced else "check the files"
        if is_misplaced and not any(map(str.isascii, paths)):
            remedy += ", or give its --encoding"
        raise InputError(f"{source}: no image can be read: {named}; {remedy}.")
    if bad:
        warn(f"{source}: {len(bad)} of {len(paths)} images cannot be read: {named}.")
