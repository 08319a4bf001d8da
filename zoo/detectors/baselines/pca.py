"""The cheap rival of the deep detectors: what PCA leaves of a frame, and its mean for the hour."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from kernels.blurring import blur_matrix, blurred
from zoo.abilities import Intake
from zoo.detector import Frames, FrameVerdict
from zoo.nets.batches import completed
from zoo.settings import require

Images = Float[Array, "frames height width"]

_KNOT_SECONDS = 240
_KNOTS = 86_400 // _KNOT_SECONDS + 1
_SPREAD_KNOTS = 3.0  # A spread needs more frames than a mean does, so neighbours share theirs.
_LEAST_SPREAD = 1e-3  # of the training pixels' standard deviation
_MOST_BATCHES = 32
_USUAL = 0.99


class PCAState(NamedTuple):
    """What is known of normal frames.

    Attributes:
      frames: How many were learned.
      mean: Their mean.
      axes: Orthonormal, the strongest first. Twice as many as are used, so that few are lost.
      strengths: Their singular values.
      levels: At each knot of the day, the weighted sums of 1, the frames' means and their squares.
      spread: Of the smoothed residual in normal frames.
      limits: What the residual and the level stay below in most normal frames, in spreads.
    """

    frames: Float[Array, ""]
    mean: Float[Array, "height width"]
    axes: Float[Array, "axes pixels"]
    strengths: Float[Array, " axes"]
    levels: Float[Array, "3 knots"]
    spread: Float[Array, "height width"]
    limits: Float[Array, " 2"]


@dataclasses.dataclass(frozen=True)
class PCA:
    """Scores a frame of a fixed camera by the worse of two signs. It uses no earlier frame.

    One is the largest smoothed residual outside the principal components of normal frames. The
    other is the distance of the frame's mean from what is usual so long after the day began. Each
    is scaled so that 99% of the training frames stay below 1.

    Attributes:
      components: How many describe a normal frame.
      smoothing: The standard deviation of the residual's blur, in pixels.
      most_pixels: Larger frames are shrunk to about so many.
      use_time: False compares the mean with that of all normal frames.
    """

    components: int = 16
    smoothing: float = 1.5
    most_pixels: int = 8192
    use_time: bool = True

    batch_type: ClassVar[type] = Frames

    def __post_init__(self) -> None:
        require(self, "components", self.components >= 1, "1 or more")
        require(self, "smoothing", self.smoothing >= 0, "0 or more")
        require(self, "most_pixels", self.most_pixels >= 64, "64 or more")

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The same as the default: it is from no paper."""
        return cls(**settings)

    def intake(self) -> Intake:
        """One scale for all frames, which keeps their level."""
        return Intake(most_pixels=self.most_pixels, scaling="global", fixed_camera=True)

    def why_times_are_needed(self) -> str | None:
        """To know what mean is usual."""
        remedy = "use_time needs them: add a time column, or set use_time=false"
        return remedy if self.use_time else None

    def init(self, key: PRNGKeyArray, example: Frames) -> PCAState:
        """Knows no frame."""
        height, width = example.images.shape[1:3]
        axes = min(2 * self.components, height * width)
        shapes = (), (height, width), (axes, height * width), (axes,), (3, _KNOTS)
        count, mean, directions, strengths, levels = (jnp.zeros(s, jnp.float32) for s in shapes)
        ones = jnp.ones_like(mean), jnp.ones(2, jnp.float32)
        return PCAState(count, mean, directions, strengths, levels, *ones)

    def update(self, state: PCAState, batch: Frames) -> tuple[PCAState, None]:
        """A step of incremental PCA (Ross et al., 2008) on the frames not labelled as faults."""
        frames = completed(batch)
        images, weights = frames.images[..., 0], jnp.float32(frames.valid & (frames.labels != 1))
        added, rows = weights.sum(), images.reshape(len(images), -1)
        centre = _dot(weights, rows) / jnp.maximum(added, 1)
        share, moved = added / jnp.maximum(state.frames + added, 1), centre - state.mean.ravel()
        scatter = [
            state.strengths[:, None] * state.axes,
            weights[:, None] * (rows - centre),
            jnp.sqrt(state.frames * share) * moved[None],
        ]
        axes, strengths, _ = jnp.linalg.svd(jnp.concatenate(scatter).T, full_matrices=False)
        near = jnp.maximum(1 - jnp.abs(self._knot(frames)[:, None] - jnp.arange(_KNOTS)), 0)
        level = rows.mean(1)
        return state._replace(
            frames=state.frames + added,
            mean=state.mean + share * moved.reshape(state.mean.shape),
            axes=axes.T[: len(state.axes)],
            strengths=strengths[: len(state.axes)],
            levels=state.levels + _dot(weights * jnp.stack([level**0, level, level**2]), near),
        ), None

    def finish(self, state: PCAState, learned: Iterable[Any], held_out: Iterable[Any]) -> PCAState:
        """Measures both signs on normal frames. `held_out` is left for the threshold."""
        signs = jax.jit(self._signs)
        found = [(signs(state, batch)[1:], completed(batch).valid) for batch in _thinned(learned)]
        residuals, levels = (
            np.concatenate([np.asarray(parts[i])[np.asarray(valid)] for parts, valid in found])
            for i in range(2)
        )
        variance = np.mean(residuals**2, axis=0)
        # A pixel that never moved in training must not make an alarm of its first flicker.
        spread = np.sqrt(np.maximum(variance, max(np.median(variance), _LEAST_SPREAD**2)))
        peaks = np.abs(residuals / spread).max((1, 2))
        limits = np.maximum(np.quantile([peaks, levels], _USUAL, axis=1), 1)
        return state._replace(spread=jnp.float32(spread), limits=jnp.float32(limits))

    def score(self, state: PCAState, batch: Frames) -> Float[Array, " frames"]:
        """The highest value of the map."""
        return self.explain(state, batch)[1].score

    def explain(self, state: PCAState, batch: Frames) -> tuple[PCAState, FrameVerdict]:
        """Expects the reconstruction, warmed or cooled to the usual mean."""
        expected, residuals, levels = self._signs(state, batch)
        warming = jnp.abs(_warming(state))
        heat = jnp.maximum(
            jnp.abs(residuals) / (state.spread * state.limits[0]),
            (levels / state.limits[1])[:, None, None] * warming / warming.max(),
        )
        return state, FrameVerdict(heat.max((1, 2)), expected=expected, heat=heat)

    def _signs(
        self, state: PCAState, batch: Frames
    ) -> tuple[Images, Images, Float[Array, " frames"]]:
        """What was expected, the smoothed residual, and how many spreads the mean is off."""
        frames = completed(batch)
        images = frames.images[..., 0]
        # Where the frames span fewer directions than were asked for, the rest are arbitrary.
        real = state.strengths > 1e-5 * state.strengths[0]
        axes = (state.axes * real[:, None])[: self.components]
        centred = (images - state.mean).reshape(len(images), -1)
        residuals = (centred - _dot(_dot(centred, axes.T), axes)).reshape(images.shape)
        usual, spread = (
            jnp.interp(self._knot(frames), jnp.arange(_KNOTS), part)
            for part in _daily_course(state.levels)
        )
        excess = images.mean((1, 2)) - usual
        expected = images - residuals - excess[:, None, None] * _warming(state)
        return expected, blurred(residuals, self.smoothing), jnp.abs(excess) / spread

    def _knot(self, frames: Any) -> Float[Array, " frames"]:
        return jnp.clip(
            jnp.nan_to_num(frames.elapsed) * self.use_time / _KNOT_SECONDS, 0, _KNOTS - 1
        )


def _daily_course(
    levels: Float[Array, "3 knots"],
) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    """The usual mean and its spread. A time that was never seen is like the nearest that was."""
    weight, total, squares = levels
    usual = total / jnp.maximum(weight, 1e-6)
    blur = blur_matrix(_KNOTS, _SPREAD_KNOTS)
    variance = _dot(blur, squares - total * usual) / jnp.maximum(_dot(blur, weight), 1e-6)
    knots = jnp.arange(_KNOTS)
    nearest = jnp.where(weight > 0.25, jnp.abs(knots[:, None] - knots), _KNOTS).argmin(1)
    return usual[nearest], jnp.sqrt(jnp.maximum(variance, _LEAST_SPREAD**2))[nearest]


def _warming(state: PCAState) -> Float[Array, "height width"]:
    """How much each pixel rises with the frame's mean, by regression; evenly if it never rose."""
    prior = (state.frames + 1) * _LEAST_SPREAD**2
    covariance = _dot(state.strengths**2 * state.axes.mean(1), state.axes) + prior
    return (covariance / covariance.mean()).reshape(state.mean.shape)


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def _thinned(batches: Iterable[Frames]) -> list[Frames]:
    """Evenly spaced ones, in bounded memory."""
    kept: list[Frames] = []
    stride = 1
    for number, batch in enumerate(batches):
        if number % stride == 0:
            kept.append(batch)
        if len(kept) > _MOST_BATCHES:
            kept, stride = kept[::2], 2 * stride
    return kept
