"""Images that are already in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.images.grey import Decoded, channels_last, finished, is_one_image, unit_named
from zoo.readers.images.limits import UnreadableError
from zoo.readers.images.listing import Listing, assemble, grouped_notes
from zoo.readers.images.manifest import with_class_labels
from zoo.readers.images.pixels import NO_IMAGE, PackedPixels, slot_of
from zoo.readers.tables.formats.dataframes import open_dataframe
from zoo.readers.tables.named_columns import Columns, load_columns
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions

_SOURCE = "the data"
_SHAPES = "give [n, height, width] or [n, height, width, channels] with 1 to 4 channels"


def from_arrays(
    images: npt.ArrayLike | Sequence[npt.ArrayLike],
    labels: npt.ArrayLike | None = None,
    classes: npt.ArrayLike | None = None,
    groups: npt.ArrayLike | None = None,
    sites: npt.ArrayLike | None = None,
    times: npt.ArrayLike | None = None,
    unit: str = "",
    options: TableOptions = DEFAULT_OPTIONS,
) -> ImageSet:
    """A grey copy of the images, in time order. Each one's path is its position in `images`.

    Args:
      images: [n, height, width], [n, height, width, channels], or a list of images of any sizes.
      labels: 0 normal, 1 anomalous; -1 or NaN where not given.
      classes: With `groups`, `sites` and `times`, one value an image, as in a manifest.
      unit: Of the pixels. A model takes any array that states none.
      options: How times are read.
    """
    pixels, problems, notes = _pack(images)
    count = len(problems)
    paths = [str(i) for i in range(count)]

    def column(name: str, values: Any) -> Columns:
        frame = pd.DataFrame({name: _one_each(name, values, count)})
        return load_columns(open_dataframe(frame), options)

    def text(name: str, values: npt.ArrayLike | None) -> list[str] | None:
        return None if values is None else column(name, values).get_text(name)

    listing = Listing(
        paths=paths,
        labels=None if labels is None else column("labels", labels).parse_labels("labels"),
        classes=text("classes", classes),
        groups=text("groups", groups),
        sites=text("sites", sites),
        times=None if times is None else column("times", times).parse_times("times"),
        notes=grouped_notes(paths, notes),
    )
    return assemble(with_class_labels(listing), pixels, problems, unit_named(unit), _SOURCE)


def _one_each(name: str, values: Any, count: int) -> pd.Series:
    if isinstance(values, str) and name != "times":  # Such as one site for all.
        values = [values] * count
    if np.shape(values) != (count,):
        raise InputError(
            f"{_SOURCE} has {count} images but {name} of shape {np.shape(values)}; "
            "give one value an image."
        )
    is_array = hasattr(values, "__array__") and not isinstance(values, pd.Series | pd.Index)
    series = pd.Series(np.asarray(values) if is_array else values).reset_index(drop=True)
    return series.mask(series == UNLABELLED) if name == "labels" else series


def _pack(images: Any) -> tuple[PackedPixels, list[str], list[tuple[str, ...]]]:
    if not isinstance(images, list | tuple):
        images = np.asanyarray(images)
        if images.ndim not in (3, 4):
            raise InputError(f"{_SOURCE} has shape {images.shape}; {_SHAPES}.")
    if not len(images):
        raise InputError(f"{_SOURCE} has no images; give at least one.")
    buffer, slots, problems = bytearray(), [NO_IMAGE] * len(images), [""] * len(images)
    notes: list[tuple[str, ...]] = [()] * len(images)
    for i, image in enumerate(images):
        try:
            decoded = finished(Decoded(_checked(image, i)))
        except UnreadableError as error:
            problems[i] = str(error)
        else:
            slots[i], notes[i] = slot_of(decoded.image, len(buffer)), decoded.notes
            buffer += decoded.image.tobytes()
    packed = np.frombuffer(buffer, np.uint8)
    return PackedPixels(lambda: packed, np.array(slots, np.int64)), problems, notes


def _checked(given: Any, position: int) -> np.ndarray:
    place = f"{_SOURCE}, image {position}"
    try:
        image = channels_last(np.asanyarray(given))
    except ValueError:
        raise InputError(f"{place}: its rows differ in length; {_SHAPES}.") from None
    if image.dtype.kind == "c" or not np.can_cast(image.dtype, float, "same_kind"):
        raise InputError(f"{place}: its type is {image.dtype}; give real numbers.")
    if not image.size or not is_one_image(image.shape):
        raise InputError(f"{place}: its shape is {image.shape}; {_SHAPES}.")
    return np.ma.filled(image.astype(float), np.nan) if np.ma.isMaskedArray(image) else image
