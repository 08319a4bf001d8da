"""Makes an `ImageSet` of images that are already in memory."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.data.table import UNLABELLED
from zoo.errors import InputError
from zoo.readers.images import grey
from zoo.readers.images.listing import Listing, assemble, summarise_notes
from zoo.readers.images.pixels import PackedPixels, make_slot
from zoo.readers.tables.formats.dataframes import open_dataframe
from zoo.readers.tables.named_columns import Columns
from zoo.readers.tables.options import DEFAULT_OPTIONS, TableOptions

_SOURCE = "the data"
_SHAPES = "give [n, height, width] or [n, height, width, channels] with 1 to 4 channels"


def from_arrays(
    images: npt.ArrayLike | Sequence[object],
    labels: npt.ArrayLike | None = None,
    classes: npt.ArrayLike | None = None,
    groups: npt.ArrayLike | None = None,
    sites: npt.ArrayLike | None = None,
    times: npt.ArrayLike | None = None,
    unit: str = "",
    options: TableOptions = DEFAULT_OPTIONS,
) -> ImageSet:
    """Returns a grey copy of the images in time order. Each one's path is its input position.

    Args:
      images: [n, height, width], [n, height, width, channels], or a list of images of any sizes.
      labels: For each image 0 if normal, 1 if anomalous, and -1 or NaN if not given.
      classes: Each image's kind of fault, as in a manifest, or one string for all.
      groups: Each image's module or day, or one string for all.
      sites: Each image's plant, or one string for all.
      times: When each image was taken.
      unit: The pixels' unit. Any model accepts images without one.
      options: How times are parsed.

    Raises:
      InputError: If a shape or a value is invalid, or no image is readable.
    """
    pixels, frames = _pack(images)
    paths = [str(i) for i in range(len(frames))]

    def load(name: str, values: npt.ArrayLike) -> Columns:
        return Columns(open_dataframe(_to_dataframe(name, values, len(paths))), options)

    def load_text(name: str, values: npt.ArrayLike | None) -> list[str] | None:
        return None if values is None else load(name, values).get_text(name)

    listing = Listing(
        paths=paths,
        labels=None if labels is None else load("labels", labels).parse_labels("labels"),
        classes=load_text("classes", classes),
        groups=load_text("groups", groups),
        sites=load_text("sites", sites),
        times=None if times is None else load("times", times).parse_times("times"),
        notes=summarise_notes(paths, frames),
    )
    return assemble(listing.infer_labels(), frames, pixels, grey.normalise_unit(unit), _SOURCE)


def _to_dataframe(name: str, values: npt.ArrayLike, count: int) -> pd.DataFrame:
    if isinstance(values, str) and name != "times":
        values = [values] * count
    if np.shape(values) != (count,):
        raise InputError(
            f"{_SOURCE} has {count} images but {name} of shape {np.shape(values)}; "
            "give one value an image."
        )
    is_array = hasattr(values, "__array__") and not isinstance(values, pd.Series | pd.Index)
    series = pd.Series(np.asarray(values) if is_array else values).reset_index(drop=True)
    return pd.DataFrame({name: series.mask(series == UNLABELLED) if name == "labels" else series})


def _pack(images: object) -> tuple[PackedPixels, list[grey.DecodedImage]]:
    """Returns the grey images in one buffer, and what else is known of each."""
    if not isinstance(images, list | tuple):
        images = np.asanyarray(images)
        if images.ndim not in (3, 4):
            raise InputError(f"{_SOURCE} has shape {images.shape}; {_SHAPES}.")
    if not len(images):
        raise InputError(f"{_SOURCE} has no images; give at least one.")
    buffer, slots, frames = bytearray(), [], []
    for position, image in enumerate(images):
        frame = grey.to_grey(grey.DecodedImage(_check_image(image, position)))
        slots.append(make_slot(frame.image, len(buffer)))
        frames.append(frame._replace(image=grey.NO_PIXELS))
        buffer += frame.image.tobytes()
    return PackedPixels(lambda: np.frombuffer(buffer, np.uint8), np.array(slots, np.int64)), frames


def _check_image(given: object, position: int) -> np.ndarray:
    """Returns one valid image with its channels last and masked pixels as NaN."""
    place = f"{_SOURCE}, image {position}"
    try:
        image = grey.move_channels_last(np.asanyarray(given))
    except ValueError:
        raise InputError(f"{place}: its rows differ in length; {_SHAPES}.") from None
    if image.dtype.kind == "c" or not np.can_cast(image.dtype, float, "same_kind"):
        raise InputError(f"{place}: its type is {image.dtype}; give real numbers.")
    if not image.size or not grey.is_one_image(image.shape):
        raise InputError(f"{place}: its shape is {image.shape}; {_SHAPES}.")
    return np.ma.filled(image.astype(float), np.nan) if np.ma.isMaskedArray(image) else image
