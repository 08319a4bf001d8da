"""`scan`, which finds faults in data of which no part is known to be healthy."""

import dataclasses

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
_FOLDS = 5


def scan(
    data: api.Source,
    detector: Detector | None = None,
    *,
    events: api.Source | None = None,
    seed: int = 0,
    limits: Limits | None = None,
    asset_column: str | None = None,
) -> tuple[Model, pd.DataFrame]:
    """Learns from all of `data` and scores all of it, although faults may be anywhere in it.

    This is cross-validation in time: no row is scored by a model that has learned it. Labels are
    only copied to the table.

    Args:
      data: Signals, as anything that `read` takes.
      detector: By default `zoo.NBM()`, which does not learn the faults that it finds. Another
        detector scores each fifth of the data after a fit on the rest, faults included.
      events: A log of maintenance or stops, as `read_events` takes it. Rows inside an event are
        scored but not learned.
      seed: The seed of the detector's initial state.
      limits: Physical limits, as {signal: (low, high)}. The learned limits stay within them.
      asset_column: The column that names each row's asset. Each asset then has its own state.

    Returns:
      A model that is ready to `watch` later data, and the same table that `score` gives.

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
    if len(data) < 2 * _FOLDS:
        raise InputError(f"{data.source} has too few rows to judge some by the others: add more")
    unlabelled = dataclasses.replace(data, labels=None)
    folds, tables = np.arange(len(data)) * _FOLDS // len(data), []
    for fold in range(_FOLDS):
        model = api.fit(detector, unlabelled[folds != fold], seed=seed, limits=limits)
        tables.append(api.score(model, data[folds == fold]))
    model = api.fit(detector, unlabelled, seed=seed, limits=limits)
    return model, pd.concat(tables, ignore_index=True)
