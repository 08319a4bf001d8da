"""The main functions of the library: `read`, `fit`, `score` and `watch`.

They join the layers below: a reader makes a `SignalTable` or an `ImageSet`, `start` makes an
untrained `Model` for it, `zoo.training` fits that, and a `zoo.inference.Stream` scores with it.
"""

import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zoo import hooks
from zoo.abilities import Online
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.signal_preprocessing import Limits, SignalPreprocessing
from zoo.data.signals.overrides import apply_overrides
from zoo.data.signals.warmup import WarmupBuffer
from zoo.data.table import SignalTable
from zoo.data.time_steps import rechunk_by_time_step
from zoo.detector import Detector
from zoo.errors import InputError, warn
from zoo.inference import Stream, make_stream
from zoo.inference.stream import check_data
from zoo.model import FleetState, Model
from zoo.readers.images import holds_images, read_images
from zoo.readers.tables import TableOptions, read_table
from zoo.training import checkpointing
from zoo.training.fitting import fit_offline
from zoo.training.fleet import fit_fleet_offline
from zoo.training.history import fit_history
from zoo.training.one_pass import fit_online
from zoo.training.progress import FitOptions

Source: TypeAlias = (
    Data | str | os.PathLike | Sequence[str | os.PathLike] | pd.DataFrame | ArrayLike
)
"""Anything that `read` takes."""

_CHUNK_ROWS = 65536
_FLEET_CHUNK_ROWS = 128_000  # A fleet's assets share the rows of a chunk.


def read(source: Source, **options: Any) -> Data:
    """Reads a table of signals or a set of images.

    Args:
      source: A file, a list of files, a folder, a zip, a manifest of images, a DataFrame or an
        array. A DataFrame's DatetimeIndex is its time. An array of three or four axes is a set of
        images. A result of `read` is returned as it is.
      **options: The same choices as the command's flags, such as `signals`, `ignore`,
        `time_column`, `label_column` and `asset_column`. An array of images also takes `labels`,
        `classes`, `groups`, `sites` and `times`, with one value an image. `unit` says what pixels
        mean. `kind` and `step` override a signal's recognised kind and resolution, as in
        `kind={"energy": "counter"}` and `step={"temperature": 0.5}`.

    Returns:
      A `SignalTable` or an `ImageSet`. Both can be sliced by rows.

    Raises:
      InputError: The source cannot be read. The message names the place and the remedy.

    Example:
      >>> import numpy as np, zoo
      >>> zoo.read(np.zeros((3, 40, 24)), labels=[0, 0, 1], unit="°C").unit
      'celsius'
    """
    if isinstance(source, Data):
        if options:
            raise InputError(f"{source.source} is read already: give options with its source")
        return source
    names = ("labels", "classes", "groups", "sites", "times", "unit")
    image_options = {
        name: given for name in names if (given := options.pop(name, None)) is not None
    }
    kinds, steps = options.pop("kind", None), options.pop("step", None)
    table_options = TableOptions(**options)
    if holds_images(source, table_options):
        if kinds or steps:
            raise InputError(
                "kinds and steps are for signals, and these are images: leave them out"
            )
        return read_images(source, table_options, **image_options)
    if image_options:
        raise InputError(
            f"{', '.join(image_options)} can be given with images, as [n, height, width]: for "
            "signals, give a DataFrame with a DatetimeIndex and a `label` column"
        )
    return apply_overrides(read_table(source, table_options), kinds, steps)


def start(
    detector: Detector,
    data: Data,
    *,
    seed: int = 0,
    limits: Limits | None = None,
    look_ahead: bool = True,
) -> Model:
    """Returns an untrained model, with preprocessing that suits `data`.

    Args:
      detector: The method and its settings, such as `zoo.AID()`.
      data: A result of `read`.
      seed: The seed of the detector's initial state.
      limits: Physical limits, as {signal: (low, high)}.
      look_ahead: Whether to recognise the kinds of signals from all of `data`. If False, the model
        recognises them from the first rows that it watches.

    Raises:
      InputError: The detector does not take this kind of data.
    """
    if isinstance(detector, type) or not isinstance(detector, Detector):
        raise InputError(f"{detector!r} is no detector: give one such as zoo.AID()")
    check_data(detector, data)
    preprocessing = (
        _start_images(detector, data, limits)
        if isinstance(data, ImageSet)
        else _start_signals(detector, data, limits, seed, look_ahead)
    )
    state = detector.init(jax.random.key(seed), preprocessing.example())
    is_fleet = isinstance(preprocessing, FleetPreprocessing)
    return Model(detector, FleetState(state) if is_fleet else state, preprocessing)


def _start_images(detector: Detector, data: ImageSet, limits: Limits | None) -> ImagePreprocessing:
    if limits:
        raise InputError(f"{data.source} has images, and limits are for signals: leave them out")
    if not data.readable.any():
        raise InputError(f"{data.source} has no image that can be read")
    return ImagePreprocessing.start(hooks.get_image_intake(detector), data)


def _start_signals(
    detector: Detector, data: SignalTable, limits: Limits | None, seed: int, look_ahead: bool
) -> SignalPreprocessing | FleetPreprocessing:
    intake = hooks.get_signal_intake(detector)
    single = SignalPreprocessing.start(data.names, limits, intake)
    single = single.recognise(data if look_ahead else data[:0])
    if not intake.kinds and (data.kinds or data.steps):
        warn("kinds and steps have no effect: this detector takes every signal as analog")
    warmup = WarmupBuffer(seed, dict(data.units)) if intake.kinds and not look_ahead else None
    if data.assets is None:
        return dataclasses.replace(single, warmup=warmup)
    return dataclasses.replace(FleetPreprocessing.start(single, data.asset_column), warmup=warmup)


def fit(
    detector: Detector,
    data: Source,
    *,
    seed: int = 0,
    limits: Limits | None = None,
    max_minutes: float | None = None,
    validation: Source | None = None,
    checkpoints: str | os.PathLike | None = None,
    resume: bool = False,
    asset_column: str | None = None,
) -> Model:
    """Trains a detector on `data`, which is taken to be normal unless labels say otherwise.

    Args:
      detector: The method and its settings, such as `zoo.AID()`.
      data: Anything that `read` takes.
      seed: The seed of the initial state, the validation split and the order of batches.
      limits: Physical limits, as {signal: (low, high)}. The learned limits stay within them.
      max_minutes: A time budget. The training schedule is shortened to fit into about this time.
      validation: Data for early stopping and the default threshold. By default a part of `data`
        is held out.
      checkpoints: A folder in which the state of training is saved until training ends.
      resume: Whether to continue from the checkpoint in that folder.
      asset_column: The column that names each row's asset. Each asset then has its own state.

    Returns:
      A `Model`, for `score`, `watch` and `save`.

    Raises:
      InputError: The data cannot be read, or does not suit the detector.

    Example:
      >>> import numpy as np, zoo
      >>> model = zoo.fit(zoo.AID(), np.random.default_rng(0).normal(size=(500, 3)))
      >>> zoo.score(model, np.array([[0.0, 0.0, 0.0], [0.0, 15.0, 0.0]])).decision.tolist()
      ['normal', 'anomalous']
    """
    folder = None if checkpoints is None else Path(checkpoints)
    options = FitOptions(seed, max_minutes, folder, resume)
    data = read_like_model(None, data, asset_column)
    model = start(detector, data, seed=seed, limits=limits)
    validation = None if validation is None else read_like_model(model, validation)
    if hooks.learns_in_one_pass(detector):
        return fit_online(model, _split_into_chunks(data), options, validation)
    model = fit_in_memory(model, data, options, validation)
    if folder:
        checkpointing.discard(folder)
    return model


def fit_in_memory(model: Model, data: Data, options: FitOptions, validation: Data | None) -> Model:
    """Fits a detector that needs all of the data at once.

    Args:
      model: The result of `start`.
      data: The training data.
      options: The seed, the time budget and the folder for checkpoints.
      validation: Data for early stopping and the threshold, or None to hold out part of `data`.

    Returns:
      The trained model.
    """
    if validation is not None:
        check_data(model.detector, validation)
    if isinstance(data, SignalTable) and not isinstance(validation, ImageSet):
        if hooks.learns_history(model.detector):
            return fit_history(model, data, options, validation)
        if data.assets is not None:
            return fit_fleet_offline(model, data, options, validation)
    return fit_offline(model, data, options, validation)


def score(model: Model, data: Source) -> pd.DataFrame:
    """Scores data without learning from it.

    Args:
      model: A result of `fit`, `scan`, `watch` or `load`.
      data: Anything that `read` takes. Columns are matched to the model's signals by name.

    Returns:
      The table of scores.csv, with a row for each sample: its `time` or `path`, `score` and
      `decision`. Detectors of signals may add `root_cause` and each signal's limits.

    Raises:
      InputError: The data cannot be read, or lacks one of the model's signals.

    Example:
      >>> import numpy as np, zoo
      >>> model = zoo.fit(zoo.AID(), np.random.default_rng(0).normal(size=(500, 3)))
      >>> zoo.score(model, np.array([[0.0, 15.0, 0.0]])).root_cause.tolist()
      ['1']
    """
    return _run_stream(make_stream(_check_model(model), learn=False), read_like_model(model, data))


def watch(
    model: Model | Detector, data: Source, *, asset_column: str | None = None
) -> tuple[Model, pd.DataFrame]:
    """Scores each sample, and then learns from it.

    Rows give the same results one at a time, in chunks, or across `save` and `load`. A trained
    network does not change its weights: it only keeps recent frames as context.

    Args:
      model: A model, or an `Online` detector, which then starts untrained.
      data: Anything that `read` takes.
      asset_column: The column that names each row's asset. A fleet's model remembers it.

    Returns:
      A new model that has seen `data`, and the same table that `score` gives.

    Example:
      >>> import numpy as np, zoo
      >>> rows = np.random.default_rng(0).normal(size=(500, 3))
      >>> model, table = zoo.watch(zoo.AID(), rows)
      >>> table.decision.iloc[[0, -1]].tolist()
      ['learning', 'normal']
    """
    data = read_like_model(model if isinstance(model, Model) else None, data, asset_column)
    if not isinstance(model, Model):
        model = start(check_online(model), data, look_ahead=False)
    stream = make_stream(model, learn=True)
    table = _run_stream(stream, data)
    return stream.to_model(), table


def read_like_model(model: Model | None, data: Source, asset_column: str | None = None) -> Data:
    """Reads `data`, as a fleet if `asset_column` or the model names a column of assets."""
    if isinstance(data, Data) and asset_column in (None, getattr(data, "asset_column", None)):
        return data
    column = asset_column or (model and model.asset_column)
    return read(data, asset_column=column) if column else read(data)


def check_online(detector: Detector) -> Detector:
    """Returns `detector`, or raises an `InputError` if it must be fitted before it can watch."""
    if isinstance(detector, Detector) and not isinstance(detector, Online):
        raise InputError(
            f"{type(detector).__name__} cannot learn while it watches: fit it first, and watch "
            "with that model"
        )
    return detector


def _check_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{type(model).__name__} is no model: get one from zoo.fit or zoo.load")
    return model


def _split_into_chunks(data: Data) -> Iterable[Data]:
    if not len(data):
        raise InputError(f"{data.source} has no rows")
    if isinstance(data, ImageSet):  # Its pixels are read in batches anyway.
        return [data]
    size = _CHUNK_ROWS if data.assets is None else _FLEET_CHUNK_ROWS
    return rechunk_by_time_step(data[first : first + size] for first in range(0, len(data), size))


def _run_stream(stream: Stream, data: Data) -> pd.DataFrame:
    table = _concatenate(map(stream.table, _split_into_chunks(data)), len(data))
    stream.warn_of_drift()
    return table


def _concatenate(tables: Iterator[pd.DataFrame], rows: int) -> pd.DataFrame:
    """Joins tables of scores, with less memory than `pd.concat`, which holds every float twice."""
    first, start, others = next(tables), 0, []
    if len(first) == rows:
        return first
    floats = {name: np.empty(rows) for name in first.columns[first.dtypes == np.float64]}
    for table in itertools.chain([first], tables):
        for name, column in floats.items():
            column[start : start + len(table)] = table[name].to_numpy()
        others.append(table.drop(columns=list(floats)))
        start += len(table)
    rest = pd.concat(others, ignore_index=True)
    return pd.DataFrame(
        {name: floats[name] if name in floats else rest[name] for name in first}, copy=False
    )
