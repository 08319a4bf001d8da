"""Summarises a set of images for `zoo inspect`."""

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet
from zoo.readers.images.pixels import CHUNK_PIXELS
from zoo.utils.files import JsonDict

_MAX_SIZES = 20


def describe_images(data: ImageSet) -> JsonDict:
    """Returns the object that `zoo inspect --json` prints.

    `count` includes unreadable images. `height` and `width` are the most frequent size, and the
    statistics cover all pixels of all readable images. An undefined value is None, never NaN.
    """
    readable = data.indices[data.readable]
    sizes, size_codes, counts = np.unique(
        data.pixels.sizes[readable], axis=0, return_inverse=True, return_counts=True
    )
    low, high, total = np.inf, -np.inf, 0.0
    for code, (height, width) in enumerate(sizes):
        alike = readable[size_codes.ravel() == code]
        for start in range(0, len(alike), step := max(1, CHUNK_PIXELS // (height * width))):
            batch = data.pixels.batch(alike[start : start + step], height, width)
            low, high = min(low, float(batch.min())), max(high, float(batch.max()))
            total += float(batch.sum(dtype=np.float64))
    by_frequency = np.argsort(-counts, kind="stable")[:_MAX_SIZES]
    summary: JsonDict = dict.fromkeys(("count", "height", "width", "unit", "min", "mean", "max"))
    summary |= {"count": len(data), "unit": data.unit}
    if len(readable):
        summary["height"], summary["width"] = sizes[by_frequency[0]].tolist()
        summary |= {"min": low, "mean": total / int(counts @ sizes.prod(axis=1)), "max": high}
    if len(sizes) > 1:
        summary["sizes"] = {f"{sizes[i, 0]}x{sizes[i, 1]}": int(counts[i]) for i in by_frequency}
    return summary | _describe_columns(data)


def _describe_columns(data: ImageSet) -> JsonDict:
    summary: JsonDict = {}
    if data.times is not None and len(data):
        summary |= {"first": data.times.min().isoformat(), "last": data.times.max().isoformat()}
    if data.labels is not None:
        labels = {"normal": 0, "anomalous": 1, "not given": -1}
        summary["labels"] = {word: int((data.labels == n).sum()) for word, n in labels.items()}
    for key in ("classes", "sites", "phases"):
        if (names := getattr(data, key)) is not None:
            summary[key] = pd.Series(names[names != ""]).value_counts().to_dict()
    if data.groups is not None:
        summary["groups"] = data.modules().nunique()
    if len(unreadable := data[~data.readable]):
        summary["unreadable"] = dict(zip(unreadable.paths, unreadable.problems, strict=True))
    if data.notes:
        summary["notes"] = list(data.notes)
    return summary
