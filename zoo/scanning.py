"""Judging data of which no part is known to be healthy: each stretch by all the others."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from zoo import api, hooks, registry
from zoo.data.signal_preprocessing import Limits
from zoo.data.table import SignalTable
from zoo.detector import Detector
from zoo.errors import InputError
from zoo.inference.signals import SignalStream
from zoo.model import Model
from zoo.readers.events import read_events
from zoo.training.history import learn_per_asset

DEFAULT_DETECTOR = "nbm"
_STRETCHES = 5


def scan(
    data: Any,
    detector: Detector | None = None,
    *,
    events: Any = None,
    seed: int = 0,
    limits: Limits | None = None,
    asset_column: str | None = None,
) -> tuple[Model, pd.DataFrame]:
    """Learns from all of `data` and judges all of it, although faults may be anywhere in it.

    No row is judged by a model that has learned it. Labels are only passed on to the table.

    Args:
      data: Signals, as anything that `read` takes.
      detector: None is `zoo.NBM()`, which keeps the faults that it finds out of what it learns.
        Any other is fitted on four fifths of the data to judge each fifth, faults and all.
      events: A log of maintenance or stops, as `read_events` takes it. Its rows are not learned.
      seed: For all that is random.
      limits: Physical limits that clip the moving ones, as {signal: (low, high)}.
      asset_column: Makes a fleet, as in `fit`.

    Returns:
      A model that is ready to `watch` what follows, and the table of scores.csv.

    Example:
      >>> import numpy as np, zoo
      >>> rng = np.random.default_rng(0)
      >>> rows = rng.normal(size=(2000, 1)) + 0.1 * rng.normal(size=(2000, 3))
      >>> rows[900:950, 1] += 1
      >>> model, table = zoo.scan(rows)
      >>> table[table.decision == "anomalous"].root_cause.unique().tolist()
      ['1']
    """
    data = api.read_like_model(None, data, asset_column)
    if not isinstance(data, SignalTable):
        raise InputError(f"{data.source} has images, and scan takes signals: use fit and score")
    if events is not None:
        data = read_events(events).mark(data)
    detector = registry.make_detector(DEFAULT_DETECTOR) if detector is None else detector
    if learn := hooks.get_scan_method(detector):
        model = api.start(detector, data, seed=seed, limits=limits)
        model, verdict, preprocessing = learn_per_asset(model, data, learn)
        return model, pd.DataFrame(
            SignalStream(model, learn=False).tabulate(data, verdict, preprocessing)
        )
    return _cross_validate(detector, data, seed, limits)


def _cross_validate(
    detector: Detector, data: SignalTable, seed: int, limits: Limits | None
) -> tuple[Model, pd.DataFrame]:
    if len(data) < 2 * _STRETCHES:
        raise InputError(f"{data.source} has too few rows to judge some by the others: add more")
    unlabelled = dataclasses.replace(data, labels=None)
    stretches, tables = np.arange(len(data)) * _STRETCHES // len(data), []
    for stretch in range(_STRETCHES):
        model = api.fit(detector, unlabelled[stretches != stretch], seed=seed, limits=limits)
        tables.append(api.score(model, data[stretches == stretch]))
    model = api.fit(detector, unlabelled, seed=seed, limits=limits)
    return model, pd.concat(tables, ignore_index=True)
