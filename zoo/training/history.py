"""Fits an online detector that learns a whole period at once, for one asset or for a fleet."""

import dataclasses
from collections.abc import Callable

import numpy as np

from zoo.abilities import Finishing
from zoo.data import batching
from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.detector import Signals, State
from zoo.errors import InputError, warn
from zoo.inference.fleet.peers import prepare_fleet
from zoo.inference.fleet.state import stack_fleet, to_host_leaves
from zoo.inference.steps import VerdictT, concatenate_verdicts
from zoo.model import Model
from zoo.training.progress import FitOptions


def fit_history(
    model: Model, data: SignalTable, options: FitOptions, validation_data: SignalTable | None
) -> Model:
    """Learns `data` as a healthy period, through the detector's `finish`.

    Args:
      model: A model that has learned nothing.
      data: The rows of one asset or of a fleet. Those labelled as faults are not learned.
      options: They do not apply, and `resume` causes a warning.
      validation_data: It is not used, and causes a warning.

    Returns:
      The model that has learned, ready for the rows that follow.
    """
    detector = model.detector
    assert isinstance(detector, Finishing)
    if validation_data is not None or options.resume:
        name = type(detector).__name__
        warn(f"{name} holds out stretches of its own, with no validation and nothing to resume")
    if data.labels is not None and (is_fault := data.labels == 1).any():
        warn(f"{data.source}: {is_fault.sum():,} samples labelled as faults are not learned")
        excluded = is_fault if data.excluded is None else is_fault | data.excluded
        data = dataclasses.replace(data, excluded=excluded)

    def learn(state: State, rows: Signals) -> tuple[State, None]:
        return detector.finish(state, [rows], []), None

    return learn_per_asset(model, data, learn)[0]


def learn_per_asset(
    model: Model, data: SignalTable, learn: Callable[[State, Signals], tuple[State, VerdictT]]
) -> tuple[Model, VerdictT, SignalPreprocessing]:
    """Prepares `data`, and calls `learn` once for each of its assets.

    Args:
      model: A model that has learned nothing.
      data: The rows of one asset or of a fleet.
      learn: Takes the initial state and all rows of one asset. Returns the state that has learned
        them, and either a verdict on each row or None.

    Returns:
      The model that has learned; the verdicts in the order of the rows, or None; and the
      preprocessing that converts those verdicts to the signals' units.

    Raises:
      InputError: `data` has no rows.
    """
    preprocessing = model.preprocessing
    if not len(data):
        raise InputError(f"{data.source} has no rows")
    if isinstance(preprocessing, SignalPreprocessing):
        preprocessing, batch = preprocessing.prepare(preprocessing.select(data))
        state, verdict = learn(model.state, batch)
        return Model(model.detector, state, preprocessing), verdict, preprocessing
    assert isinstance(preprocessing, FleetPreprocessing)
    data = preprocessing.select(data)
    preprocessing, batch, by_row, asset_rows = prepare_fleet(preprocessing, data)
    initial, states, verdicts = model.state.fresh, {}, []
    for asset, rows in enumerate(np.split(asset_rows.order, np.cumsum(asset_rows.counts)[:-1])):
        state, verdict = learn(initial, batching.take(batch, rows))
        states[asset] = to_host_leaves(state)
        verdicts.append(verdict)
    verdict = concatenate_verdicts(verdicts, np.argsort(asset_rows.order))
    return Model(model.detector, stack_fleet(initial, states), preprocessing), verdict, by_row
