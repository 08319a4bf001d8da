"""A model of images as one JAX function: `zoo.inference.frames` without the learning."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from zoo.data import batching
from zoo.data import image_preprocessing as host
from zoo.detector import Camera, Decision, Frames, FrameVerdict
from zoo.export.graph import clock, pixels, precision
from zoo.export.graph.precision import DoubleFloat
from zoo.export.graph.scorer import Arrays, BatchedStep, Context, Input, Scorer
from zoo.inference.frames import is_scored_by_module
from zoo.model import Model

_BATCH_FRAMES = 8  # It is small because a single live frame costs a whole batch.


class _Normalisation(NamedTuple):
    offset: DoubleFloat
    scale: Float[Array, ""]


class _Carry(NamedTuple):
    context: Context
    clock: clock.Clock
    new_site: _Normalisation  # Its scale is 0 until it has been fitted.


class FrameScorer(Scorer[_Carry]):
    """Scores the images of one site a call."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        preprocessing = model.preprocessing
        assert isinstance(preprocessing, host.ImagePreprocessing)
        self._preprocessing, self._state = preprocessing, model.state
        example = batching.pad(preprocessing.example(), _BATCH_FRAMES)
        self._step = BatchedStep(model.detector, model.state, example)
        height, width = preprocessing.camera or ("height", "width")
        self.inputs["images"] = Input(f"n, {height}, {width}", np.float32, plain=True)
        self.metadata = {"unit": preprocessing.unit, "classes": preprocessing.classes}
        self.metadata["cameras"] = {camera.value: camera.name.lower() for camera in Camera}
        if self.timed:
            self._add_time_inputs()
        if preprocessing.is_per_site:
            self.inputs["site"] = Input("", np.int32)
            self.metadata["sites"] = list(preprocessing.sites)
        if is_scored_by_module(model.detector, preprocessing):
            self.inputs["groups"] = Input("n", np.int32)

    def init(self, inputs: Arrays) -> _Carry:
        """Returns the carry before the site's first image."""
        unfitted = _Normalisation(DoubleFloat.from_float64(0), jnp.float32(0))
        return _Carry(self._step.get_context(self._state), clock.init_clock(), unfitted)

    def make_defaults(self, given: Arrays) -> Arrays:
        """Treats the images as the host treats those that name no site and no module."""
        sites = list(self._preprocessing.sites)
        site = 0 if len(sites) == 1 else sites.index("") if "" in sites else -1
        groups = jnp.arange(given["images"].shape[0], dtype=jnp.int32)
        return {"site": jnp.int32(site), "groups": groups}

    def is_plain_output(self, name: str) -> bool:
        """Returns False for `view_score`, which equals `score` without groups."""
        return name != "view_score"

    def score(self, inputs: Arrays, carry: _Carry) -> tuple[Arrays, _Carry]:
        """Returns the outputs for some images of one site, and the carry for its next images."""
        preprocessing, (context, next_clock, new_site) = self._preprocessing, carry
        prepare = functools.partial(pixels.prepare_image, preprocessing)
        images, readable = jax.lax.map(prepare, inputs["images"])
        if preprocessing.scaling != "bytes":
            images, new_site = self._standardise(images, readable, inputs.get("site"), new_site)
        gaps = elapsed = jnp.full(readable.shape, jnp.nan, jnp.float32)
        if self.timed:
            times = clock.Time(inputs["seconds"], inputs["nanoseconds"])
            next_clock, (gaps, elapsed) = clock.track_operating_days(
                carry.clock, times, readable, preprocessing.round_the_clock
            )
        unknown = jnp.full(readable.shape, -1, jnp.int32)
        batch = Frames(images[..., None], readable, unknown, unknown, gaps, elapsed)
        context, verdict = self._step.run(self._state, context, batch)
        outputs = self._make_outputs(FrameVerdict(*verdict), readable, inputs.get("groups"))
        return outputs, _Carry(context, next_clock, new_site)

    def _standardise(
        self, images: Array, readable: Array, site: Array | None, new_site: _Normalisation
    ) -> tuple[Array, _Normalisation]:
        """Returns the standardised images, and `new_site`, fitted if they are enough for that."""
        preprocessing, sites = self._preprocessing, self._preprocessing.sites
        offsets, scales = np.array([*sites.values(), preprocessing.normalisation]).T
        saved = _Normalisation(DoubleFloat.from_float64(offsets), jnp.float32(scales))
        index = -1 if site is None else jnp.where((site >= 0) & (site < len(sites)), site, -1)
        chosen = jax.tree.map(lambda array: jnp.asarray(array)[index], saved)
        if site is not None:
            due = (index < 0) & (new_site.scale == 0) & (readable.sum() >= host.MIN_SITE_IMAGES)
            fit = functools.partial(_fit_normalisation, images, readable, preprocessing.scaling)
            new_site = jax.lax.cond(due, fit, lambda: new_site)
            chosen = optax.tree.where((index >= 0) | (new_site.scale == 0), chosen, new_site)
        return DoubleFloat(images).subtract(chosen.offset) / chosen.scale, new_site

    def _make_outputs(self, verdict: FrameVerdict, readable: Array, groups: Array | None) -> Arrays:
        outputs = {"score": jnp.where(readable, verdict.score, jnp.nan)}
        if groups is not None:
            views = outputs["score"]
            outputs = {"score": score_modules(views, groups), "view_score": views}
        decisions = Decision.NORMAL.value if verdict.decision is None else verdict.decision
        decisions = jnp.where(readable, decisions, Decision.REVIEW.value)
        outputs["decision"] = precision.decide(self.cutoffs, outputs["score"], decisions)
        if verdict.likely_class is not None:
            is_suspect = readable & (outputs["decision"] != Decision.NORMAL.value)
            has_class = is_suspect & (verdict.likely_class < len(self._preprocessing.classes))
            outputs["likely_class"] = jnp.where(has_class, verdict.likely_class, -1)
        if verdict.camera is not None:
            outputs["camera"] = jnp.where(readable, verdict.camera, -1)
        return outputs


def _fit_normalisation(images: Array, readable: Bool[Array, " n"], scaling: str) -> _Normalisation:
    """Fits a site as `ImagePreprocessing` does: on evenly spaced images, if there are many."""
    last, steps = readable.sum() - 1, jnp.minimum(readable.sum(), host.MAX_SITE_IMAGES) - 1
    slots = jnp.arange(host.MAX_SITE_IMAGES)
    ranks = slots * (last // steps) + slots * (last % steps) // steps
    chosen, mask = jnp.take(jnp.argsort(~readable), ranks, mode="clip"), slots <= steps
    origin = images[chosen[0]].mean()  # Sums keep more digits once this is subtracted.
    means, variances = (images - origin).mean((1, 2))[chosen], (images - origin).var((1, 2))[chosen]
    if scaling == "site":
        centre = pixels.masked_median(means, mask)
        sigma_of_means = host.MAD_TO_SIGMA * pixels.masked_median(jnp.abs(means - centre), mask)
        variance = pixels.masked_median(variances, mask) + sigma_of_means**2
    else:
        centre = means.mean(where=mask)
        variance = variances.mean(where=mask) + means.var(where=mask)
    scale = jnp.where(variance > 0, jnp.sqrt(variance), 1)
    return _Normalisation(DoubleFloat(origin, centre), scale)


def score_modules(scores: Float[Array, " n"], groups: Int[Array, " n"]) -> Float[Array, " n"]:
    """Returns for each view the upper median of its group's scores. NaN is left out, and stays."""
    missing, indices = jnp.isnan(scores), jnp.arange(scores.shape[0], dtype=jnp.int32)
    groups, _, ordered, order = jax.lax.sort((groups, missing, scores, indices), num_keys=3)
    # A scan finds each group's start, as `searchsorted` and `cummax` need a fixed length on some
    # platforms.
    starts = jnp.where(groups != groups[jnp.maximum(indices - 1, 0)], indices, 0)
    starts = jax.lax.scan(lambda a, b: (jnp.maximum(a, b),) * 2, jnp.int32(0), starts)[1]
    counts = jnp.zeros_like(indices).at[starts].add(~missing[order])[starts]
    return jnp.where(missing, jnp.nan, scores.at[order].set(ordered[starts + counts // 2]))
