"""Says how images were read."""

from typing import Any

import numpy as np
import pandas as pd

from zoo.data.image_set import ImageSet

_PIXELS_AT_ONCE = 1 << 20
_MOST_LISTED = 20


def describe_images(data: ImageSet) -> dict[str, Any]:
    """The object that `zoo inspect --json` prints. What does not exist is None, never NaN.

    `count` includes unreadable images. The size is the commonest, and the statistics are over all
    pixels of all readable images.
    """
    readable = data.indices[data.readable]
    sizes, kinds, counts = np.unique(
        data.pixels.sizes[readable], axis=0, return_inverse=True, return_counts=True
    )
    low, high, total = np.inf, -np.inf, 0.0
    for kind, (height, width) in enumerate(sizes):
        alike, step = readable[kinds.ravel() == kind], max(1, _PIXELS_AT_ONCE // (height * width))
        for start in range(0, len(alike), step):
            batch = data.pixels.batch(alike[start : start + step], height, width)
            low, high = min(low, float(batch.min())), max(high, float(batch.max()))
            total += float(batch.sum(dtype=np.float64))
    commonest = np.argsort(-counts, kind="stable")[:_MOST_LISTED]
    summary: dict[str, Any] = dict.fromkeys(
        ("count", "height", "width", "unit", "min", "mean", "max")
    )
    summary |= {"count": len(data), "unit": data.unit}
    if len(readable):
        summary["height"], summary["width"] = sizes[commonest[0]].tolist()
        summary |= {"min": low, "mean": total / int(counts @ sizes.prod(axis=1)), "max": high}
    if len(sizes) > 1:
        summary["sizes"] = {f"{sizes[i, 0]}x{sizes[i, 1]}": int(counts[i]) for i in commonest}
    return summary | _describe_columns(data)


def _describe_columns(data: ImageSet) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    if data.times is not None and len(data):
        summary |= {"first": data.times.min().isoformat(), "last": data.times.max().isoformat()}
    if data.labels is not None:
        meanings = {"normal": 0, "anomalous": 1, "not given": -1}
        summary["labels"] = {word: int((data.labels == n).sum()) for word, n in meanings.items()}
    for key in ("classes", "sites", "phases"):
        if (names := getattr(data, key)) is not None:
            summary[key] = pd.Series(names[names != ""]).value_counts().to_dict()
    if data.groups is not None:
        summary["groups"] = data.modules().nunique()
    if not data.readable.all():
        unreadable = data[~data.readable]
        summary["unreadable"] = dict(zip(unreadable.paths, unreadable.problems, strict=True))
    if data.notes:
        summary["notes"] = list(data.notes)
    return summary
