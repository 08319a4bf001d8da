"""Read, fit, score and watch: the library above the protocol."""

import warnings
from collections.abc import Iterable
from typing import Any

import jax
import pandas as pd

from zoo.data.centring import Limits, SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.data.tables import TableOptions, read_table
from zoo.detector import Detector
from zoo.errors import InputError, InputWarning
from zoo.model import Model
from zoo.stream import Stream

_CHUNK_ROWS = 65536


def read(source: Any, **options: Any) -> SignalTable:
    """Reads a file, a DataFrame or an array. A DataFrame's DatetimeIndex is its time.

    Args:
      source: What to read. What was read already is returned as it is.
      **options: What the command's flags of the same names settle, such as `signals`, `ignore`,
        `time_column` and `label_column`.

    Raises:
      InputError: It cannot be read; the message says where, and what to do.
    """
    if isinstance(source, SignalTable):
        if options:
            raise InputError(f"{source.source} is read already: give options with its source")
        return source
    return read_table(source, TableOptions(**options))


def start(
    detector: Detector, data: SignalTable, *, seed: int = 0, limits: Limits | None = None
) -> Model:
    """A model for data like `data` that has learned nothing."""
    if isinstance(detector, type) or not isinstance(detector, Detector):
        raise InputError(f"{detector!r} is no detector: give one such as zoo.AID()")
    preprocessing = SignalPreprocessing.start(data.names, limits)
    return Model(
        detector, detector.init(jax.random.key(seed), preprocessing.example()), preprocessing
    )


def fit(detector: Detector, data: Any, *, seed: int = 0, limits: Limits | None = None) -> Model:
    """Learns what is normal from `data`.

    Args:
      detector: Such as `zoo.AID()`.
      data: Whatever `read` takes.
      seed: For all that is random.
      limits: Physical limits that clip the moving ones, as {signal: (low, high)}.

    Example:
      >>> import numpy as np, zoo
      >>> model = zoo.fit(zoo.AID(), np.random.default_rng(0).normal(size=(500, 3)))
      >>> zoo.score(model, np.array([[0.0, 0.0, 0.0], [0.0, 15.0, 0.0]])).decision.tolist()
      ['normal', 'anomalous']
    """
    data = read(data)
    return fit_chunks(start(detector, data, seed=seed, limits=limits), _chunks(data))


def fit_chunks(model: Model, chunks: Iterable[SignalTable]) -> Model:
    stream = Stream(model, learn=True)
    for chunk in chunks:
        last_decision = stream.push(chunk)["decision"][-1]
    if last_decision == "learning":
        message = f"{chunk.source} ends while the detector is still learning: more data is safer"
        warnings.warn(message, InputWarning, stacklevel=3)
    return stream.model()


def score(model: Model, data: Any) -> pd.DataFrame:
    """Judges whatever `read` takes, and learns nothing. Returns the table of scores.csv."""
    return _run(Stream(_checked(model), learn=False), read(data))


def watch(model: Model | Detector, data: Any) -> tuple[Model, pd.DataFrame]:
    """Scores each sample, then learns from it.

    Rows give the same results one at a time, in chunks, or across `save` and `load`.

    Args:
      model: A model, or a detector to start one from nothing.
      data: Whatever `read` takes.

    Returns:
      The model for what follows, and the table of scores.csv.
    """
    data = read(data)
    stream = Stream(model if isinstance(model, Model) else start(model, data), learn=True)
    table = _run(stream, data)
    return stream.model(), table


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{type(model).__name__} is no model: get one from zoo.fit or zoo.load")
    return model


def _chunks(data: SignalTable) -> Iterable[SignalTable]:
    if not len(data):
        raise InputError(f"{data.source} has no rows")
    return (data[first : first + _CHUNK_ROWS] for first in range(0, len(data), _CHUNK_ROWS))


def _run(stream: Stream, data: SignalTable) -> pd.DataFrame:
    tables = [stream.table(chunk) for chunk in _chunks(data)]
    stream.warn_of_drift()
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
