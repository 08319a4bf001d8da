"""Fits an online detector by streaming the data through it once, in constant memory."""

import dataclasses
import functools
from collections.abc import Iterable

import pandas as pd

from zoo import hooks
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.errors import InputError, warn
from zoo.inference import make_stream
from zoo.model import FleetState, Model
from zoo.training.progress import FitOptions
from zoo.utils.text import quote_names


def fit_online(
    model: Model, chunks: Iterable[Data], options: FitOptions, validation_data: Data | None = None
) -> Model:
    """Learns all of the data as a healthy period, and warns if it was too short.

    Args:
      model: A model that has learned nothing.
      chunks: The data in time order, in at least one chunk.
      options: Only its time budget applies. The chunks after it has run out are not learned.
      validation_data: It is not used, and causes a warning.

    Returns:
      The model that has learned, ready for the samples that follow.

    Raises:
      InputError: The data is images, with too few normal ones.
    """
    name = type(model.detector).__name__
    if validation_data is not None or options.resume:
        warn(f"{name} learns in one pass, with no validation and nothing to resume")
    stream = make_stream(_mark_healthy(model, True), learn=True)
    last_decision, judged_assets = "learning", set()
    for number, chunk in enumerate(chunks):
        if number and options.max_seconds and options.elapsed() > options.max_seconds:
            warn(f"the time ran out before the end of {chunk.source}: the rest is not learned")
            break
        if isinstance(chunk, ImageSet):
            chunk = _select_normal_images(chunk)
        columns = stream.push(chunk)
        decisions = columns["decision"]
        last_decision = next((d for d in decisions[::-1] if d != "review"), last_decision)
        if model.assets is not None:
            judged_assets.update(pd.unique(columns["asset"][decisions != "learning"]))
    model = stream.to_model()
    if model.assets is not None:
        if learning := sorted(set(model.assets) - judged_assets):
            warn(
                f"{chunk.source} ends while the detector is still learning {len(learning):,} of "
                f"its assets ({quote_names(learning)}): more data is safer"
            )
    elif last_decision == "learning" and isinstance(chunk, ImageSet):
        raise InputError(
            f"{chunk.source} has {len(chunk):,} normal frames, too few for {name} to learn from: "
            "add more"
        )
    elif last_decision == "learning":
        warn(f"{chunk.source} ends while the detector is still learning: more data is safer")
    return _mark_healthy(model, False)


def _mark_healthy(model: Model, healthy: bool) -> Model:
    """Applies `hooks.mark_healthy` to the model's state, or to every state of a fleet."""
    mark = functools.partial(hooks.mark_healthy, model.detector, healthy=healthy)
    if not isinstance(state := model.state, FleetState):
        return dataclasses.replace(model, state=mark(state))
    groups = tuple(group._replace(states=mark(group.states)) for group in state.groups)
    return dataclasses.replace(model, state=state._replace(fresh=mark(state.fresh), groups=groups))


def _select_normal_images(data: ImageSet) -> ImageSet:
    normal = data[data.readable if data.labels is None else data.readable & (data.labels != 1)]
    if not len(normal):
        raise InputError(f"{data.source} has no normal frame to learn from: add some")
    return normal
