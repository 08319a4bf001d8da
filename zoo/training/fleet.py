"""Fits a fleet with a detector that does not learn online, one asset after another."""

import dataclasses

import numpy as np

from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.signal_preprocessing import SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.inference.fleet.state import stack_fleet, to_host_leaves
from zoo.model import Model
from zoo.readers.tables.columns.assets import group_rows_by_asset
from zoo.training.fitting import FitOptions, fit_offline


def fit_fleet_offline(
    model: Model, data: SignalTable, options: FitOptions, validation_data: SignalTable | None
) -> Model:
    """Calls `fit_offline` for each asset, and combines the results into one model.

    Args:
      model: A fleet's model that has learned nothing.
      data: The rows of all assets.
      options: The seed, and a time budget that the assets share equally.
      validation_data: Rows for early stopping and the default thresholds. For an asset that has
        none, a part of its rows in `data` is held out.

    Returns:
      A model in which each asset has its own state and its own thresholds.

    Raises:
      InputError: `options.resume` is set, or an asset cannot be fitted.
    """
    fleet, initial = model.preprocessing, model.state.fresh
    assert isinstance(fleet, FleetPreprocessing)
    if options.resume:
        raise InputError("a fleet's training cannot be resumed: leave out resume")
    validation = {} if validation_data is None else _split_by_asset(fleet.select(validation_data))
    tables, states, centres, thresholds = _split_by_asset(data), {}, [], []
    untrained = Model(model.detector, initial, fleet.shared)
    minutes = options.max_minutes and options.max_minutes / len(tables)
    for code, (name, rows) in enumerate(tables.items()):
        asset_options = FitOptions(options.seed, minutes)  # The budget starts anew for each asset.
        fitted = fit_offline(untrained, rows, asset_options, validation.get(name))
        assert fitted.thresholds and isinstance(fitted.preprocessing, SignalPreprocessing)
        states[code] = to_host_leaves(fitted.state)
        centres.append(fitted.preprocessing.centres)
        thresholds.append((fitted.thresholds.low, fitted.thresholds.high))
    fleet = dataclasses.replace(
        fleet.add_assets(list(tables)),
        centres=np.array(centres),
        asset_thresholds=np.array(thresholds),
    )
    return Model(model.detector, stack_fleet(initial, states), fleet)


def _split_by_asset(data: SignalTable) -> dict[str, SignalTable]:
    assert data.assets is not None
    return {
        asset: dataclasses.replace(data[rows], assets=None, source=f"{data.source}, {asset!r}")
        for asset, rows in group_rows_by_asset(data.assets).items()
    }
