"""Fitting a detector that learns online: one pass over the data, in flat memory."""

import dataclasses
import functools
from collections.abc import Iterable

from zoo import hooks
from zoo.data.image_set import ImageSet
from zoo.data.modality import Data
from zoo.errors import InputError, warn
from zoo.inference import FleetStream, make_stream
from zoo.model import FleetState, Model
from zoo.training.fitting import FitOptions
from zoo.utils.text import quote_names


def fit_online(
    model: Model, chunks: Iterable[Data], course: FitOptions, validation: Data | None = None
) -> Model:
    """One pass, in flat memory."""
    if validation is not None or course.resume:
        name = type(model.detector).__name__
        warn(f"{name} learns in one pass, with no validation and nothing to resume")
    stream, last_decision = make_stream(_mark_healthy(model, True), learn=True), "learning"
    for number, chunk in enumerate(chunks):
        if number and course.seconds and course.elapsed() > course.seconds:
            warn(f"the time ran out before the end of {chunk.source}: the rest is not learned")
            break
        if isinstance(chunk, ImageSet):
            chunk = _normal_images(chunk)
        decisions = stream.push(chunk)["decision"]
        last_decision = next((d for d in decisions[::-1] if d != "review"), last_decision)
    if last_decision == "learning" and isinstance(chunk, ImageSet):
        raise InputError(
            f"{chunk.source} has {len(chunk):,} normal frames, too few for "
            f"{type(model.detector).__name__} to learn from: add more"
        )
    if isinstance(stream, FleetStream):
        if young := stream.rank_assets().query("judged == 0")["asset"].tolist():
            warn(
                f"{chunk.source} ends while the detector is still learning {len(young):,} of its "
                f"assets ({quote_names(young)}): more data is safer"
            )
    elif last_decision == "learning":
        warn(f"{chunk.source} ends while the detector is still learning: more data is safer")
    return _mark_healthy(stream.to_model(), False)


def _mark_healthy(model: Model, healthy: bool) -> Model:
    mark = functools.partial(hooks.mark_healthy, model.detector, healthy=healthy)
    if not isinstance(state := model.state, FleetState):
        return dataclasses.replace(model, state=mark(state))
    groups = tuple(group._replace(states=mark(group.states)) for group in state.groups)
    return dataclasses.replace(model, state=state._replace(fresh=mark(state.fresh), groups=groups))


def _normal_images(data: ImageSet) -> ImageSet:
    normal = data[data.readable if data.labels is None else data.readable & (data.labels != 1)]
    if not len(normal):
        raise InputError(f"{data.source} has no normal frame to learn from: add some")
    return normal
