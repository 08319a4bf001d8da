"""Fitting an online detector that learns a whole history at once, of one asset or of a fleet."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoo.abilities import Finishing
from zoo.data import batching
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.detector import Signals, SignalVerdict, State
from zoo.errors import InputError, warn
from zoo.inference.fleet.peers import prepare_fleet
from zoo.inference.fleet.state import stack_fleet, to_host_leaves
from zoo.model import Model
from zoo.training.fitting import FitOptions

Learner = Callable[[State, Signals], tuple[State, SignalVerdict | None]]
"""Takes a fresh state and all rows of one asset. It may also give a verdict on each row."""


def fit_history(
    model: Model, data: SignalTable, course: FitOptions, validation: SignalTable | None
) -> Model:
    """Returns `model` once it has learned `data` as healthy, ready for the rows that follow."""
    detector: Any = model.detector
    assert isinstance(detector, Finishing)
    if validation is not None or course.resume:
        name = type(detector).__name__
        warn(f"{name} holds out stretches of its own, with no validation and nothing to resume")
    if data.labels is not None and (faulty := data.labels == 1).any():
        warn(f"{data.source}: {faulty.sum():,} samples labelled as faults are not learned")
        excluded = faulty if data.excluded is None else faulty | data.excluded
        data = dataclasses.replace(data, excluded=excluded)
    return learn_per_asset(
        model, data, lambda state, rows: (detector.finish(state, [rows], []), None)
    )[0]


def learn_per_asset(
    model: Model, data: SignalTable, learn: Learner
) -> tuple[Model, SignalVerdict | None, SignalPreprocessing]:
    """Prepares `data`, and calls `learn` on the rows of each of its assets.

    Returns:
      The model that has learned, the verdicts in the order of the rows, and the preprocessing
      that takes those to the file's units.
    """
    preprocessing = model.preprocessing
    if not len(data):
        raise InputError(f"{data.source} has no rows")
    if isinstance(preprocessing, SignalPreprocessing):
        preprocessing, batch = preprocessing.prepare(preprocessing.select(data))
        state, verdict = learn(model.state, batch)
        return Model(model.detector, state, preprocessing), verdict, preprocessing
    assert isinstance(preprocessing, FleetPreprocessing)
    preprocessing, batch, by_row, turns = prepare_fleet(preprocessing, preprocessing.select(data))
    fresh, states, verdicts = model.state.fresh, {}, []
    for asset, rows in enumerate(np.split(turns.order, np.cumsum(turns.counts)[:-1])):
        state, verdict = learn(fresh, batching.take(batch, rows))
        states[asset] = to_host_leaves(state)
        verdicts.append(verdict)
    back = np.argsort(turns.order)
    verdict = jax.tree.map(lambda *parts: np.concatenate(parts)[back], *verdicts)
    return Model(model.detector, stack_fleet(fresh, states), preprocessing), verdict, by_row
