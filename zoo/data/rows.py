"""Joins consecutive parts of one table."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from zoo.data.table import UNLABELLED, SignalTable


def concatenate_tables(parts: Sequence[SignalTable]) -> SignalTable:
    first = parts[0]
    if len(parts) == 1:
        return first
    labels = [np.full(len(p), UNLABELLED, np.int8) if p.labels is None else p.labels for p in parts]
    assets = [part.assets for part in parts if part.assets is not None]
    excluded = [np.zeros(len(p), bool) if p.excluded is None else p.excluded for p in parts]
    return dataclasses.replace(
        first,
        values=np.concatenate([part.values for part in parts]),
        times=None if first.times is None else first.times.append([p.times for p in parts[1:]]),
        labels=None if all(part.labels is None for part in parts) else np.concatenate(labels),
        assets=np.concatenate(assets) if assets else None,
        excluded=None if all(part.excluded is None for part in parts) else np.concatenate(excluded),
    )
