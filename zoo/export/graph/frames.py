"""A model of images as one function: `zoo.inference.frames`, for one site at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from zoo.data import batching
from zoo.data.image_preprocessing import FEWEST_FOR_A_SITE, MAD_TO_SIGMA, MOST_FOR_A_SITE
from zoo.detector import Camera, Decision, Frames, FrameVerdict
from zoo.export.graph import clock, exact, pixels
from zoo.export.graph.scorer import Arrays, Input, Scorer, Stepping, times_of
from zoo.inference.frames import is_scored_by_module
from zoo.model import Model

_PIECE = 8  # a single live frame costs a whole piece


class _Level(NamedTuple):
    centre: exact.Pair
    scale: Float[Array, ""]


class _Memory(NamedTuple):
    context: list[Array]
    clock: clock.Clock
    new_site: _Level  # its scale is 0 until it has been measured


class FrameScorer(Scorer):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        preprocessing, self._state = self.preprocessing, model.state
        example = batching.pad(preprocessing.example(), _PIECE)
        self._stepping = Stepping(model.detector, model.state, example)
        self._by_site = preprocessing.scaling in ("site", "range")
        self._by_module = is_scored_by_module(model.detector, preprocessing)
        height, width = preprocessing.camera or ("height", "width")
        self.inputs["images"] = Input(f"n, {height}, {width}", np.float32, plain=True)
        self.facts = {"unit": preprocessing.unit, "classes": preprocessing.classes}
        self.facts["cameras"] = {camera.value: camera.name.lower() for camera in Camera}
        if self.timed:
            self._take_times()
        if self._by_site:
            self.inputs["site"] = Input("", np.int32)
            self.facts["sites"] = list(preprocessing.sites)
        if self._by_module:
            self.inputs["groups"] = Input("n", np.int32)

    def start(self, inputs: Arrays) -> _Memory:
        unmeasured = _Level(exact.split(0), jnp.float32(0))
        return _Memory(self._stepping.context(self._state), clock.stopped(), unmeasured)

    def completed(self, given: Arrays) -> Arrays:
        """Images that name no site and no module."""
        sites = list(self.preprocessing.sites)
        site = 0 if len(sites) == 1 else sites.index("") if "" in sites else -1
        groups = jnp.arange(given["images"].shape[0], dtype=jnp.int32)
        return {"site": jnp.int32(site), "groups": groups}

    def plain_outputs(self, outputs: Arrays) -> Arrays:
        return {name: part for name, part in outputs.items() if name != "view_score"}

    def score(self, inputs: Arrays, memory: _Memory) -> tuple[Arrays, _Memory]:
        context, watch, new_site = memory
        images, readable = pixels.resized(self.preprocessing, inputs["images"])
        if self.preprocessing.scaling != "bytes":
            level, new_site = self._level(inputs.get("site"), images, readable, new_site)
            images = exact.difference((images, 0.0), level.centre) / level.scale
        gaps = elapsed = jnp.full(readable.shape, jnp.nan, jnp.float32)
        if self.timed:
            watch, (gaps, elapsed) = clock.track_operating_days(
                watch, times_of(inputs), readable, self.preprocessing.round_the_clock
            )
        unknown = jnp.full(readable.shape, -1, jnp.int32)
        batch = Frames(images[..., None], readable, unknown, unknown, gaps, elapsed)
        context, verdict = self._stepping.run(self._state, context, batch)
        outputs = self._outputs(FrameVerdict(*verdict), readable, inputs.get("groups"))
        return outputs, _Memory(context, watch, new_site)

    def _level(self, site: Any, images: Array, readable: Array, new: _Level) -> tuple[Any, _Level]:
        """What standardises the images, and what is now known of a new site."""
        centres, scales = np.array(
            [*self.preprocessing.sites.values(), self.preprocessing.normalisation]
        ).T
        levels = jax.tree.map(jnp.asarray, _Level(exact.split(centres), jnp.float32(scales)))
        if not self._by_site:
            return jax.tree.map(lambda part: part[-1], levels), new
        known = (site >= 0) & (site < len(centres) - 1)
        due = ~known & (new.scale == 0) & (readable.sum() >= FEWEST_FOR_A_SITE)
        robust = self.preprocessing.scaling == "site"
        new = jax.lax.cond(due, lambda: _measured(images, readable, robust), lambda: new)
        saved = jax.tree.map(lambda part: part[jnp.where(known, site, -1)], levels)
        return jax.tree.map(lambda a, b: jnp.where(known | (new.scale == 0), a, b), saved, new), new

    def _outputs(self, verdict: FrameVerdict, readable: Array, groups: Any) -> Arrays:
        outputs = {"score": jnp.where(readable, verdict.score, jnp.nan)}
        if self._by_module:
            views = outputs["score"]
            outputs = {"score": by_majority(views, groups), "view_score": views}
        own = Decision.NORMAL.value if verdict.decision is None else verdict.decision
        own = jnp.where(readable, own, Decision.REVIEW.value)
        outputs["decision"] = exact.decide(self.thresholds, outputs["score"], own)
        if verdict.likely_class is not None:
            suspect = readable & (outputs["decision"] != Decision.NORMAL.value)
            named = suspect & (verdict.likely_class < len(self.preprocessing.classes))
            outputs["likely_class"] = jnp.where(named, verdict.likely_class, -1)
        if verdict.camera is not None:
            outputs["camera"] = jnp.where(readable, verdict.camera, -1)
        return outputs


def _measured(images: Float[Array, "n h w"], readable: Bool[Array, " n"], robust: bool) -> _Level:
    """As `ImagePreprocessing` measures a site: on evenly spaced images, if there are many."""
    last, steps = readable.sum() - 1, jnp.minimum(readable.sum(), MOST_FOR_A_SITE) - 1
    turns = jnp.arange(MOST_FOR_A_SITE)
    chosen = turns * (last // steps) + turns * (last % steps) // steps
    places, counts = jnp.take(jnp.argsort(~readable), chosen, mode="clip"), turns <= steps
    origin = images[places[0]].mean()  # sums of what is left keep their digits
    means, variances = (images - origin).mean((1, 2))[places], (images - origin).var((1, 2))[places]
    if robust:
        centre = pixels.median(means, counts)
        between = MAD_TO_SIGMA * pixels.median(jnp.abs(means - centre), counts)
        variance = pixels.median(variances, counts) + between**2
    else:
        centre = means.mean(where=counts)
        variance = variances.mean(where=counts) + means.var(where=counts)
    return _Level((origin, centre), jnp.where(variance > 0, jnp.sqrt(variance), 1))


def by_majority(scores: Float[Array, " n"], groups: Int[Array, " n"]) -> Float[Array, " n"]:
    """For each view, the upper median of its group. NaN stays, and does not count."""
    lost, places = jnp.isnan(scores), jnp.arange(scores.shape[0], dtype=jnp.int32)
    groups, _, ordered, origins = jax.lax.sort((groups, lost, scores, places), num_keys=3)
    # `searchsorted` and `cummax` need a fixed length, on some platforms at least.
    starts = jnp.where(groups != groups[jnp.maximum(places - 1, 0)], places, 0)
    firsts = jax.lax.scan(lambda a, b: (jnp.maximum(a, b),) * 2, jnp.int32(0), starts)[1]
    views = jnp.zeros_like(places).at[firsts].add(~lost[origins])[firsts]
    return jnp.where(lost, jnp.nan, scores.at[origins].set(ordered[firsts + views // 2]))
