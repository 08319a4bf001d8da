"""A pickled frame: an array, or a dict with `image`, and perhaps `label` and `setting`."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from zoo.data.table import UNLABELLED
from zoo.readers.images.formats.unpickling import load_plain
from zoo.readers.images.grey import Decoded, channels_last, is_one_image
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


def decode_pickle(file: IO[bytes]) -> Iterator[Decoded]:
    loaded = load_plain(file.read())
    fields = loaded if isinstance(loaded, dict) else {"image": loaded}
    image = fields.get("image")
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "biuf":
        raise UnreadableError("it holds no array of numbers, nor a dict with one as 'image'")
    if not is_one_image((image := channels_last(image)).shape):
        raise UnreadableError(f"its array has shape {image.shape}, which is not one image")
    check_size(*image.shape[:2])
    label, phase = _text(fields.get("label")), _text(fields.get("setting"))
    unknown = f"its label {label!r} is neither 0 nor 1, so it counts as not given"
    yield Decoded(
        image,
        label=_LABELS.get(label.lower(), UNLABELLED),
        phase=_PHASES.get(phase.lower(), phase),
        notes=() if label.lower() in _LABELS else (unknown,),
    )


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str | int | float):
        return str(value).strip()[:40]
    return "" if value is None else type(value).__name__
