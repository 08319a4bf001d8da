"""Fitting an online detector that learns a whole history at once, through `finish`."""

import dataclasses

from zoo.abilities import Finishing
from zoo.data.centring import SignalPreprocessing
from zoo.data.table import SignalTable
from zoo.model import Model
from zoo.training.fitting import Course


def fit_history(
    model: Model, data: SignalTable, course: Course, validation: SignalTable | None
) -> Model:
    """Returns `model` once it has learned `data`, ready to watch the rows that follow."""
    detector, preprocessing = model.detector, model.preprocessing
    assert isinstance(detector, Finishing) and isinstance(preprocessing, SignalPreprocessing)
    preprocessing, batch = preprocessing.prepare(preprocessing.select(data))
    state = detector.finish(model.state, [batch], [])
    return dataclasses.replace(model, state=state, preprocessing=preprocessing)
