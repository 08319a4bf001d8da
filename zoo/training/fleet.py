"""Fitting a fleet with a detector that does not learn online: one asset after another."""

import dataclasses

import numpy as np

from zoo.data.fleet_preprocessing import FleetPreprocessing
from zoo.data.table import SignalTable
from zoo.errors import InputError
from zoo.inference.fleet.state import stack_fleet, to_host_leaves
from zoo.model import Model
from zoo.readers.tables.columns.assets import group_rows_by_asset
from zoo.training.fitting import FitOptions, fit_offline


def fit_fleet_offline(
    model: Model, data: SignalTable, course: FitOptions, validation: SignalTable | None
) -> Model:
    fleet, fresh = model.preprocessing, model.state.fresh
    assert isinstance(fleet, FleetPreprocessing)
    if course.resume:
        raise InputError("a fleet's training cannot be resumed: leave out resume")
    held_out = {} if validation is None else _apart(fleet.select(validation))
    parts, states, centres, cuts = _apart(data), {}, [], []
    minutes = course.max_minutes and course.max_minutes / len(parts)
    for code, (asset, own) in enumerate(parts.items()):
        alone = Model(model.detector, fresh, fleet.shared)
        alone = fit_offline(alone, own, FitOptions(course.seed, minutes), held_out.get(asset))
        assert alone.thresholds is not None
        states[code] = to_host_leaves(alone.state)
        centres.append(alone.preprocessing.centres)  # type: ignore[union-attr]
        cuts.append((alone.thresholds.low, alone.thresholds.high))
    fleet = fleet.add_assets(list(parts))
    fleet = dataclasses.replace(fleet, centres=np.array(centres), asset_thresholds=np.array(cuts))
    return Model(model.detector, stack_fleet(fresh, states), fleet)


def _apart(data: SignalTable) -> dict[str, SignalTable]:
    assert data.assets is not None
    return {
        asset: dataclasses.replace(data[rows], assets=None, source=f"{data.source}, {asset!r}")
        for asset, rows in group_rows_by_asset(data.assets).items()
    }
