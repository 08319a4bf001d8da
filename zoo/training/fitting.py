"""Fits a detector that does not learn online: split, train, finish, and set a threshold."""

import contextlib
import json
import math
import warnings

import jax
import numpy as np

from zoo import hooks, registry
from zoo.abilities import Finishing, Trainable
from zoo.calibration.thresholds import Thresholds
from zoo.calibration.xltt import calibrate
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.data.table import UNLABELLED
from zoo.detector import Detector, State
from zoo.errors import InputError, warn
from zoo.inference.frames import compute_module_medians, is_scored_by_module
from zoo.inference.stream import check_data
from zoo.model import Model
from zoo.training import loop
from zoo.training.checkpointing import TrainCheckpointer
from zoo.training.dataset import Dataset, Preprocessing, make_dataset, split_labelled, split_normal
from zoo.training.progress import FitOptions
from zoo.training.validation import EVAL_BATCH_SIZE, compute_scores
from zoo.utils import devices, files, hosts

# The default threshold keeps to a false alarm rate with probability 1 - _DELTA. The strict rate can
# be certified from 230 normal scores up, because 0.99 ** 230 < _DELTA.
_DELTA = 0.1
_STRICT_FPR, _LOOSE_FPR, _MIN_SCORES_FOR_STRICT_FPR = 0.01, 0.05, 230


def is_supervised(detector: Detector) -> bool:
    """Returns whether the detector needs labelled faults to train."""
    return isinstance(detector, Trainable) and detector.plan().fault_share is not None


def fit_offline(
    model: Model, data: Data, options: FitOptions, validation_data: Data | None
) -> Model:
    """Trains a detector on the rows of one asset or on images, and sets its thresholds.

    Args:
      model: A model that has learned nothing.
      data: The training data.
      options: The seed, the time budget and the checkpoints.
      validation_data: Data for early stopping and the default threshold. If None, a part of `data`
        is held out for that.

    Returns:
      The trained model.

    Raises:
      InputError: The data lacks samples or labels that the detector needs, the loss is never
        finite, or the checkpoint to resume from belongs to another run.
    """
    detector, preprocessing = model.detector, model.preprocessing
    assert not isinstance(preprocessing, FleetPreprocessing)
    is_trainable = isinstance(detector, Trainable)
    with hosts.synchronise() if is_trainable else contextlib.nullcontext():
        if validation_data is not None:
            check_data(detector, validation_data)
        _check_labels(detector, data)
        preprocessing, dataset = make_dataset(preprocessing, data, cache=is_trainable)
        dataset = _drop_unusable(detector, dataset, data.source)
        if validation_data is None:
            split = split_labelled if is_supervised(detector) else split_normal
            train, validation = split(dataset, options.seed)
        else:
            train = dataset
            validation = _make_validation_set(detector, preprocessing, data, validation_data)
        state = hooks.load_weights(detector, model.state)
    state = _train(detector, state, train, validation, options)
    if is_supervised(detector):
        # A neighbour bank may use the held-out part of `data`, but not the user's validation data.
        train, validation = dataset, validation[:0]
    validation = validation[validation.labels != 1]
    if isinstance(detector, Finishing):
        state = _finish(detector, state, train, validation)
    if (threshold := hooks.get_own_threshold(detector, state)) is not None:
        note = "This is the detector's own threshold. It comes with no guarantee until calibrated."
        thresholds = Thresholds(threshold, math.nextafter(threshold, math.inf), note=note)
    else:
        scores = compute_scores(detector, state, validation)
        if _has_modules(detector, preprocessing):
            scores = compute_module_medians(scores, validation.groups).to_numpy()
        thresholds = _calibrate_default_thresholds(scores)
    return Model(detector, state, preprocessing.restart(), thresholds)


def _check_labels(detector: Detector, data: Data) -> None:
    labels = np.full(len(data), UNLABELLED) if data.labels is None else data.labels
    labels = labels[data.readable] if isinstance(data, ImageSet) else labels
    if not is_supervised(detector):
        if np.sum(labels != 1) < 2:
            raise InputError(f"{data.source} has too few normal samples to learn from: add some")
    elif not {0, 1} <= set(labels):
        contents = {(): "no labels", (0,): "only normal samples", (1,): "only faults"}
        detectors = {name: registry.make_detector(name) for name in registry.detector_names()}
        unsupervised = [
            name
            for name, other in detectors.items()
            if other.batch_type is detector.batch_type and not is_supervised(other)
        ]
        raise InputError(
            f"{data.source} has {contents[tuple(set(labels) - {UNLABELLED})]}, and "
            f"{type(detector).__name__} learns from both normal samples and faults: label some of "
            f"each, or use a detector that needs no faults ({', '.join(unsupervised)})"
        )


def _drop_unusable(detector: Detector, dataset: Dataset, source: str) -> Dataset:
    """Drops the unlabelled samples for a supervised detector, and the faults for any other."""
    is_usable = dataset.labels != (UNLABELLED if is_supervised(detector) else 1)
    if not is_usable.all():
        kind = "with no label" if is_supervised(detector) else "labelled as faults"
        warn(f"{source}: {np.sum(~is_usable):,} samples {kind} are not learned")
    return dataset[is_usable]


def _has_modules(detector: Detector, preprocessing: Preprocessing) -> bool:
    if not isinstance(preprocessing, ImagePreprocessing):
        return False
    return is_scored_by_module(detector, preprocessing)


def _make_validation_set(
    detector: Detector, preprocessing: Preprocessing, train_data: Data, data: Data
) -> Dataset:
    """Prepares the user's validation data, without the modules that `train_data` also shows."""
    if (
        isinstance(train_data, ImageSet)
        and isinstance(data, ImageSet)
        and _has_modules(detector, preprocessing)
        and train_data.groups is not None
        and data.groups is not None
    ):
        overlap = data.modules().isin(train_data.modules())
        if overlap.all():
            raise InputError(f"every group of {data.source} is in {train_data.source}: give others")
        if overlap.any():
            warn(f"{data.source}: {overlap.sum():,} views of training modules are left out")
        data = data[~overlap]
    dataset = make_dataset(preprocessing, data, cache=isinstance(detector, Trainable))[1]
    if is_supervised(detector):
        dataset = dataset[dataset.labels != UNLABELLED]
        if len(set(dataset.labels)) < 2:
            raise InputError(f"{data.source} must have normal samples and faults")
    return dataset


def _train(
    detector: Detector, state: State, train: Dataset, validation: Dataset, options: FitOptions
) -> State:
    """Runs the training loop for a `Trainable` detector, and one pass of `update` for any other."""
    if not isinstance(detector, Trainable):
        update = jax.jit(detector.update)
        for batch in train.batches(EVAL_BATCH_SIZE):
            state = update(state, batch)[0]
        return state
    checkpointer = None
    if options.checkpoints or hosts.is_multi_process():
        run = {
            "detector": type(detector).__name__,
            "settings": registry.get_settings(detector),
            "seed": options.seed,
            "max_minutes": options.max_minutes,
            "data": [train.compute_fingerprint(), validation.compute_fingerprint()],
        }
        run = json.loads(files.to_json(run))  # It is compared with copies that were read from JSON.
        shared_options = {"checkpoints": bool(options.checkpoints), "steps": options.max_steps}
        _check_same_run(run | shared_options)
        if options.checkpoints:
            checkpointer = TrainCheckpointer(options.checkpoints, run, options.resume)
    return loop.run_training(detector, state, train, validation, options, checkpointer)


def _check_same_run(run: files.JsonDict) -> None:
    """Raises an `InputError` in all processes unless they have the same data and options."""
    first, *others = hosts.all_gather(run)
    for process, other in enumerate(others, 1):
        if changed := [name for name in first if other[name] != first[name]]:
            raise InputError(
                f"process {process} differs from process 0 in its {', '.join(changed)}: give "
                "every process the same command and all of the data"
            )


def _finish(detector: Finishing, state: State, train: Dataset, validation: Dataset) -> State:
    """Calls `finish` in every process, on as many of its devices as divide a batch evenly."""
    mesh = devices.get_local_mesh() if isinstance(detector, Trainable) else None
    if mesh is not None:
        count = max(n for n in range(1, mesh.size + 1) if EVAL_BATCH_SIZE % n == 0)
        mesh = devices.make_mesh(tuple(mesh.devices[:count]))
    batches = train.batches(EVAL_BATCH_SIZE, mesh), validation.batches(EVAL_BATCH_SIZE, mesh)
    state = detector.finish(devices.replicate(state, mesh), *batches)
    return state if mesh is None else devices.to_default_device(state)


def _calibrate_default_thresholds(scores: np.ndarray) -> Thresholds:
    """Returns thresholds for the lowest false alarm rate that these normal scores can certify."""
    scores = scores[~np.isnan(scores)]
    if not len(scores):
        note = "No normal data was held out, so every sample goes to review until you calibrate."
        warn(note)
        return Thresholds(-math.inf, math.inf, note=note)
    fpr = _STRICT_FPR if len(scores) >= _MIN_SCORES_FOR_STRICT_FPR else _LOOSE_FPR
    with warnings.catch_warnings(record=True, action="always") as caught:
        thresholds = calibrate(scores, risks={"fpr": fpr}, delta=_DELTA)
    for warning in caught or ():  # The remedy that `calibrate` suggests is not an option of `fit`.
        cause = str(warning.message).partition(": give a group")[0].rstrip(".")
        warn(f"default threshold: {cause}; `zoo calibrate` can set a better one")
    return thresholds
