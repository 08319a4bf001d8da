"""A cheap rival of the neural detectors: a frame's PCA residual, and its mean for the hour."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from kernels.blurring import gaussian_blur, make_blur_matrix
from zoo.abilities import Intake
from zoo.detector import Frames, FrameVerdict
from zoo.nets.batches import CompleteFrames, complete_batch, subsample_evenly
from zoo.settings import require

Images = Float[Array, "frames height width"]

# A frame's level is its mean pixel value. The usual level is linear between knots over the day.
_KNOT_SECONDS = 240
_KNOTS = 86_400 // _KNOT_SECONDS + 1
_STD_BLUR_KNOTS = 3.0  # A deviation needs more frames than a mean, so nearby knots share theirs.
_MIN_STD = 1e-3  # In standard deviations of the training pixels.
_MAX_BATCHES = 32
_QUANTILE = 0.99

_dot = functools.partial(jnp.matmul, precision="highest")


class PCAState(NamedTuple):
    """The statistics of normal frames.

    Attributes:
      frames: The number of frames learned.
      mean: Their mean.
      components: Orthonormal rows, the strongest first. Twice as many are kept as are used, so that
        the incremental update loses little.
      singular_values: One for each component.
      level_sums: At each knot of the day, the weighted sums of 1, the levels, and their squares.
      residual_std: The standard deviation of the blurred residual at each pixel.
      limits: The 99th percentiles of the residual's peak and of the level's error, in standard
        deviations.
    """

    frames: Float[Array, ""]
    mean: Float[Array, "height width"]
    components: Float[Array, "components pixels"]
    singular_values: Float[Array, " components"]
    level_sums: Float[Array, "3 knots"]
    residual_std: Float[Array, "height width"]
    limits: Float[Array, " 2"]

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {
            "components": "axes",
            "singular_values": "strengths",
            "level_sums": "levels",
            "residual_std": "spread",
        }


@dataclasses.dataclass(frozen=True)
class PCA:
    """Scores a fixed camera's frame by the worse of two errors. It uses no earlier frame.

    With the mean m and the principal components V of normal frames, the errors of a frame x at the
    time t since its day began are

        residual = max |blur((x - m) - V'V (x - m))| / std
        level = |mean(x) - usual_mean(t)| / usual_std(t)

    Each is scaled so that 99% of the training frames stay below 1.

    Attributes:
      components: The number of principal components that describe a normal frame.
      smoothing: The standard deviation of the residual's blur, in pixels.
      most_pixels: Larger frames are shrunk to about this many pixels.
      use_time: False compares a frame's mean with that of all normal frames.

    Example:
      >>> import jax
      >>> detector = PCA(components=2)
      >>> batch = Frames(jax.random.normal(jax.random.key(0), (20, 8, 8, 1)))
      >>> state, _ = jax.jit(detector.update)(detector.init(jax.random.key(1), batch), batch)
      >>> state = detector.finish(state, [batch], [])
      >>> bool(jax.jit(detector.score)(state, Frames(batch.images + 5)).min() > 1)
      True

    Reference:
      Ross, Lim, Lin and Yang, Incremental Learning for Robust Visual Tracking, 2008, for `update`.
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
        """Returns the default detector, since this baseline is from no paper."""
        return cls(**settings)

    def intake(self) -> Intake:
        """Asks for one scaling of all frames, which keeps their level."""
        return Intake(most_pixels=self.most_pixels, scaling="global", fixed_camera=True)

    def why_times_are_needed(self) -> str | None:
        """Returns the remedy for frames without times, on which the usual level depends."""
        remedy = "use_time needs them: add a time column, or set use_time=false"
        return remedy if self.use_time else None

    def init(self, key: PRNGKeyArray, example: Frames) -> PCAState:
        """Returns a state that has learned nothing, for frames like `example`."""
        height, width = example.images.shape[1:3]
        count = min(2 * self.components, height * width)
        shapes = (), (height, width), (count, height * width), (count,), (3, _KNOTS)
        ones = (jnp.ones(shape, jnp.float32) for shape in [(height, width), 2])
        return PCAState(*(jnp.zeros(shape, jnp.float32) for shape in shapes), *ones)

    def update(self, state: PCAState, batch: Frames) -> tuple[PCAState, None]:
        """Takes a step of incremental PCA on the frames that are not labelled as faults."""
        frames = complete_batch(batch)
        images, weights = frames.images[..., 0], jnp.float32(frames.valid & (frames.labels != 1))
        added, rows = weights.sum(), images.reshape(len(images), -1)
        centre = _dot(weights, rows) / jnp.maximum(added, 1)
        share, shift = added / jnp.maximum(state.frames + added, 1), centre - state.mean.ravel()
        scatter = [
            state.singular_values[:, None] * state.components,
            weights[:, None] * (rows - centre),
            jnp.sqrt(state.frames * share) * shift[None],
        ]
        vectors, values, _ = jnp.linalg.svd(jnp.concatenate(scatter).T, full_matrices=False)
        hats = jnp.maximum(1 - jnp.abs(self._to_knots(frames)[:, None] - jnp.arange(_KNOTS)), 0)
        level = rows.mean(1)
        level_sums = _dot(weights * jnp.stack([level**0, level, level**2]), hats)
        return state._replace(
            frames=state.frames + added,
            mean=state.mean + share * shift.reshape(state.mean.shape),
            components=vectors.T[: len(state.components)],
            singular_values=values[: len(state.components)],
            level_sums=state.level_sums + level_sums,
        ), None

    def finish(
        self, state: PCAState, learned: Iterable[Frames], held_out: Iterable[Frames]
    ) -> PCAState:
        """Scales both errors by the training batches. `held_out` is left for the threshold."""
        batches, compute = subsample_evenly(learned, _MAX_BATCHES), jax.jit(self._compute_errors)
        valid = np.concatenate([complete_batch(batch).valid for batch in batches])
        errors = zip(*(compute(state, batch)[1:] for batch in batches), strict=True)
        residuals, levels = (np.concatenate(parts)[valid] for parts in errors)
        variance = np.mean(residuals**2, axis=0)
        # The floor stops a pixel that was constant in training from alarming at its first flicker.
        std = np.sqrt(np.maximum(variance, max(np.median(variance), _MIN_STD**2)))
        peaks = np.abs(residuals / std).max((1, 2))
        limits = np.maximum(np.quantile([peaks, levels], _QUANTILE, axis=1), 1)
        return state._replace(residual_std=jnp.float32(std), limits=jnp.float32(limits))

    def score(self, state: PCAState, batch: Frames) -> Float[Array, " frames"]:
        """Returns the worse of each frame's two errors, which is the peak of its heat map."""
        return self.explain(state, batch)[1].score

    def explain(self, state: PCAState, batch: Frames) -> tuple[PCAState, FrameVerdict]:
        """Returns the state, and a verdict that expects the reconstruction at the usual level."""
        expected, residuals, levels = self._compute_errors(state, batch)
        slopes = jnp.abs(_regress_on_level(state))
        heat = jnp.maximum(
            jnp.abs(residuals) / (state.residual_std * state.limits[0]),
            (levels / state.limits[1])[:, None, None] * slopes / slopes.max(),
        )
        return state, FrameVerdict(heat.max((1, 2)), expected=expected, heat=heat)

    def _compute_errors(
        self, state: PCAState, batch: Frames
    ) -> tuple[Images, Images, Float[Array, " frames"]]:
        """Returns the expected frame, the blurred residual, and the level's absolute z-score."""
        frames = complete_batch(batch)
        images = frames.images[..., 0]
        # If the frames span fewer directions than there are components, the rest are arbitrary.
        is_spanned = state.singular_values > 1e-5 * state.singular_values[0]
        basis = (state.components * is_spanned[:, None])[: self.components]
        centred = (images - state.mean).reshape(len(images), -1)
        residuals = (centred - _dot(_dot(centred, basis.T), basis)).reshape(images.shape)
        usual, std = (
            jnp.interp(self._to_knots(frames), jnp.arange(_KNOTS), values)
            for values in _compute_daily_profile(state.level_sums)
        )
        excess = images.mean((1, 2)) - usual
        expected = images - residuals - excess[:, None, None] * _regress_on_level(state)
        return expected, gaussian_blur(residuals, self.smoothing), jnp.abs(excess) / std

    def _to_knots(self, frames: CompleteFrames) -> Float[Array, " frames"]:
        seconds = jnp.nan_to_num(frames.elapsed) * self.use_time
        return jnp.clip(seconds / _KNOT_SECONDS, 0, _KNOTS - 1)


def _compute_daily_profile(level_sums: Float[Array, "3 knots"]) -> tuple[Array, Array]:
    """Returns the level's mean and deviation at each knot. An empty knot copies the nearest."""
    weight, total, squares = level_sums
    mean = total / jnp.maximum(weight, 1e-6)
    blur = make_blur_matrix(_KNOTS, _STD_BLUR_KNOTS)
    variance = _dot(blur, squares - total * mean) / jnp.maximum(_dot(blur, weight), 1e-6)
    knots = jnp.arange(_KNOTS)
    nearest = jnp.where(weight > 0.25, jnp.abs(knots[:, None] - knots), _KNOTS).argmin(1)
    return mean[nearest], jnp.sqrt(jnp.maximum(variance, _MIN_STD**2))[nearest]


def _regress_on_level(state: PCAState) -> Float[Array, "height width"]:
    """Returns how much each pixel rises with the level, or 1 if the level never changed."""
    prior = (state.frames + 1) * _MIN_STD**2
    covariance = _dot(state.singular_values**2 * state.components.mean(1), state.components) + prior
    return (covariance / covariance.mean()).reshape(state.mean.shape)
