"""Fitting a detector that does not learn online: split, train, finish, and set a threshold."""

import contextlib
import dataclasses
import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from zoo import hooks, registry
from zoo.abilities import Finishing, Trainable
from zoo.calibration.thresholds import Thresholds
from zoo.calibration.xltt import calibrate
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
from zoo.training.dataset import Dataset, make_dataset, split_labelled, split_normal
from zoo.training.validation import scores_of
from zoo.utils import devices, files, hosts

_PIECE = 64
_DELTA = 0.1
_FALSE_ALARMS, _FALSE_ALARMS_IF_FEW, _FEW = 0.01, 0.05, 230  # 0.99 ** 230 < _DELTA


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """How a fit is run: the arguments of `zoo.fit`, a cap on steps, and when the budget began."""

    seed: int = 0
    max_minutes: float | None = None
    checkpoints: Path | None = None
    resume: bool = False
    max_steps: int | None = None
    began: float = dataclasses.field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        if self.max_minutes is not None and not 0 < self.max_minutes < math.inf:
            raise InputError(f"max_minutes is {self.max_minutes}: give a positive number")
        if self.resume and self.checkpoints is None:
            raise InputError("there is nothing to resume from: give checkpoints, a folder")

    @property
    def seconds(self) -> float | None:
        return self.max_minutes and 60 * self.max_minutes

    def elapsed(self) -> float:
        return time.monotonic() - self.began


def is_supervised(detector: Detector) -> bool:
    return isinstance(detector, Trainable) and detector.plan().fault_share is not None


def fit_offline(model: Model, data: Data, course: FitOptions, validation: Data | None) -> Model:
    detector, state = model.detector, model.state
    trainable = isinstance(detector, Trainable)
    with hosts.synchronise() if trainable else contextlib.nullcontext():
        if validation is not None:
            check_data(detector, validation)
        _check_labels(detector, data)
        preprocessing, examples = make_dataset(model.preprocessing, data, trainable)
        learned, held_out = _split(detector, preprocessing, data, examples, validation, course.seed)
        state = hooks.load_weights(detector, state)
    state = _learn(detector, state, learned, held_out, course)
    if is_supervised(detector):
        # What was set aside for validation may join the bank; the user's own validation may not.
        learned, held_out = examples[examples.labels != UNLABELLED], held_out[:0]
    held_out = held_out[held_out.labels != 1]
    if isinstance(detector, Finishing):
        state = _finish(detector, state, learned, held_out)
    if (cut := hooks.get_own_threshold(detector, state)) is not None:
        note = "This is the detector's own threshold. It comes with no guarantee until calibrated."
        thresholds = Thresholds(cut, math.nextafter(cut, math.inf), note=note)
    else:
        scores = scores_of(detector, state, held_out)
        if isinstance(data, ImageSet) and is_scored_by_module(detector, preprocessing):
            scores = compute_module_medians(scores, held_out.groups).to_numpy()
        thresholds = _default_thresholds(scores)
    return Model(detector, state, preprocessing.restart(), thresholds)


def _check_labels(detector: Detector, data: Data) -> None:
    labels = np.full(len(data), UNLABELLED) if data.labels is None else data.labels
    labels = labels[data.readable] if isinstance(data, ImageSet) else labels
    if not is_supervised(detector):
        if np.sum(labels != 1) < 2:
            raise InputError(f"{data.source} has too few normal samples to learn from: add some")
    elif not {0, 1} <= set(labels):
        has = {(): "no labels", (0,): "only normal samples", (1,): "only faults"}
        detectors = {name: registry.make_detector(name) for name in registry.detector_names()}
        others = [
            name
            for name, other in detectors.items()
            if other.batch_type is detector.batch_type and not is_supervised(other)
        ]
        raise InputError(
            f"{data.source} has {has[tuple(set(labels) - {UNLABELLED})]}, and "
            f"{type(detector).__name__} learns from both normal samples and faults: label some of "
            f"each, or use a detector that needs no faults ({', '.join(others)})"
        )


def _split(
    detector: Detector,
    preprocessing: Any,
    data: Data,
    examples: Dataset,
    validation: Data | None,
    seed: int,
) -> tuple[Dataset, Dataset]:
    supervised = is_supervised(detector)
    usable = examples.labels != (UNLABELLED if supervised else 1)
    if not usable.all():
        kind = "with no label" if supervised else "labelled as faults"
        warn(f"{data.source}: {np.sum(~usable):,} samples {kind} are not learned")
    if validation is None:
        return (split_labelled if supervised else split_normal)(examples[usable], seed)
    validation = _apart(validation, data, detector, preprocessing)
    held_out = make_dataset(preprocessing, validation, isinstance(detector, Trainable))[1]
    if supervised:
        held_out = held_out[held_out.labels != UNLABELLED]
        if len(set(held_out.labels)) < 2:
            raise InputError(f"{validation.source} must have normal samples and faults")
    return examples[usable], held_out


def _apart(validation: Data, data: Data, detector: Detector, preprocessing: Any) -> Data:
    """`validation` without the modules that `data` has views of."""
    if not (isinstance(validation, ImageSet) and isinstance(data, ImageSet)):
        return validation
    if (
        not is_scored_by_module(detector, preprocessing)
        or data.groups is None
        or validation.groups is None
    ):
        return validation
    shared = validation.modules().isin(data.modules())
    if shared.all():
        raise InputError(f"every group of {validation.source} is in {data.source}: give others")
    if shared.any():
        warn(f"{validation.source}: {shared.sum():,} views of training modules are left out")
    return validation[~shared]


def _learn(
    detector: Detector, state: State, learned: Dataset, held_out: Dataset, course: FitOptions
) -> State:
    if not isinstance(detector, Trainable):
        update = jax.jit(detector.update)
        for piece in learned.pieces(_PIECE):
            state = update(state, piece)[0]
        return state
    journal = None
    if course.checkpoints or hosts.is_multi_process():
        run = {
            "detector": type(detector).__name__,
            "settings": registry.get_settings(detector),
            "seed": course.seed,
            "max_minutes": course.max_minutes,
            "data": [learned.fingerprint(), held_out.fingerprint()],
        }
        _check_alike({**run, "checkpoints": bool(course.checkpoints), "steps": course.max_steps})
        journal = TrainCheckpointer(course.checkpoints, run) if course.checkpoints else None
    return loop.train(
        detector,
        state,
        learned,
        held_out,
        seed=course.seed,
        seconds=course.seconds,
        clock=course.elapsed,
        journal=journal,
        resume=course.resume,
        max_steps=course.max_steps,
    )


def _check_alike(run: dict[str, Any]) -> None:
    first, *others = hosts.all_gather(json.loads(files.to_json(run)))
    for process, other in enumerate(others, 1):
        if changed := [name for name in first if other[name] != first[name]]:
            raise InputError(
                f"process {process} differs from process 0 in its {', '.join(changed)}: give "
                "every process the same command and all of the data"
            )


def _finish(detector: Finishing, state: State, learned: Dataset, held_out: Dataset) -> State:
    """Each process does it whole, on as many of its devices as divide a piece."""
    over = devices.get_local_mesh() if isinstance(detector, Trainable) else None
    if over is not None:
        count = max(n for n in range(1, over.size + 1) if _PIECE % n == 0)
        over = devices.make_mesh(tuple(over.devices[:count]))
    pieces = learned.pieces(_PIECE, over), held_out.pieces(_PIECE, over)
    state = detector.finish(devices.replicate(state, over), *pieces)
    return state if over is None else devices.to_default_device(state)


def _default_thresholds(scores: np.ndarray) -> Thresholds:
    """The strictest limit on false alarms that so many held-out normal scores can certify."""
    scores = scores[~np.isnan(scores)]
    if not len(scores):
        note = "No normal data was held out, so every sample goes to review until you calibrate."
        warn(note)
        return Thresholds(-math.inf, math.inf, note=note)
    limit = _FALSE_ALARMS if len(scores) >= _FEW else _FALSE_ALARMS_IF_FEW
    with warnings.catch_warnings(record=True, action="always") as doubts:
        thresholds = calibrate(scores, risks={"fpr": limit}, delta=_DELTA)
    for doubt in doubts or ():  # The remedy that `calibrate` names is no option of `fit`.
        cause = str(doubt.message).partition(": give a group")[0].rstrip(".")
        warn(f"default threshold: {cause}; `zoo calibrate` can set a better one")
    return thresholds
