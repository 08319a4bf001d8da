"""Measures a forecast's error against the errors on normal frames.

Weather moves whole frames by more than a fault moves its few pixels, and no forecast predicts it.
So the error is split into three parts, each with its scale: the level (the mean over the frame),
the principal components of normal errors, and the residual outside those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kernels.blurring import gaussian_blur
from zoo.nets.forecasting import scales

_COMPONENTS = 48
_BLUR_SIGMAS = (0.7, 2.0)
_MIN_STD = 1e-3  # In standard deviations of the training pixels.


class Errors(NamedTuple):
    """The errors of a batch of forecasts.

    Attributes:
      pixels: The frame minus its forecast.
      level: The absolute error of the frame's mean, in units of `level_std`.
      level_std: The standard deviation that the network predicted for that error.
    """

    pixels: Float[Array, "n h w"]
    level: Float[Array, " n"]
    level_std: Float[Array, " n"]


class Whitening(NamedTuple):
    """The distribution of the errors on normal frames.

    Attributes:
      mean: The mean error.
      components: The errors' principal components. Unused rows are zero.
      component_std: The standard deviation along each component.
      residual_std: That of the residual at each pixel, under each of two blurs.
      median_level_std: The median of `Errors.level_std`.
      scale: The scale of the level, the components, and the residual's peak under each blur.
    """

    mean: Float[Array, "h w"]
    components: Float[Array, "components pixels"]
    component_std: Float[Array, " components"]
    residual_std: Float[Array, "2 h w"]
    median_level_std: Float[Array, ""]
    scale: scales.Scale

    @staticmethod
    def saved_names() -> dict[str, str]:
        """Returns the checkpoint key of each field that is saved under another name."""
        return {
            "components": "axes",
            "component_std": "strengths",
            "residual_std": "spreads",
            "median_level_std": "usual_spread",
        }


def make_identity(height: int, width: int) -> Whitening:
    """Returns the whitening of an unfinished model: no components, and all scales 1."""
    zeros = jnp.zeros((height, width)), jnp.zeros((_COMPONENTS, height * width))
    shapes = (_COMPONENTS,), (len(_BLUR_SIGMAS), height, width), ()
    ones = (jnp.ones(shape, jnp.float32) for shape in shapes)
    return Whitening._make([*zeros, *ones, scales.make_identity_scale(2 + len(_BLUR_SIGMAS))])


def fit_whitening(train: Errors, validation: Errors) -> Whitening:
    """Takes the components from `train`, and each scale from the set in which it is greater."""
    from sklearn.utils.extmath import randomized_svd  # This import takes a second.

    mean, both = np.mean(train.pixels, 0), (train, validation)
    rows = np.reshape(train.pixels - mean, (len(train.pixels), -1))
    count = max(1, min(_COMPONENTS, len(rows) // 8, rows.shape[1] // 8))
    components = randomized_svd(rows, count, random_state=0)[2]
    whitening = make_identity(*mean.shape)._replace(
        mean=jnp.asarray(mean),
        components=jnp.pad(components, ((0, _COMPONENTS - count), (0, 0))),
        median_level_std=jnp.median(validation.level_std),
    )
    parts = [jax.jit(_project)(whitening, errors.pixels) for errors in both]
    along = np.maximum(*(np.sqrt(np.mean(np.square(weights), 0)) for weights, _ in parts))
    outside = np.maximum(*(np.sqrt(np.mean(np.square(residuals), 1)) for _, residuals in parts))
    # The floor stops a pixel that was constant in training from alarming at its first flicker.
    outside = np.maximum(outside, np.median(outside, (1, 2), keepdims=True))
    whitening = whitening._replace(
        component_std=jnp.maximum(along, _MIN_STD), residual_std=jnp.maximum(outside, _MIN_STD)
    )
    peaks = (np.max(jax.jit(_compute_maps)(whitening, errors), (2, 3)).T for errors in both)
    return whitening._replace(scale=scales.fit_scale(*peaks))


def compute_heat(whitening: Whitening, errors: Errors) -> Float[Array, "n h w"]:
    """Returns the worst scaled part at each pixel. Each stays below 1 in 99% of normal frames."""
    return jax.vmap(scales.apply_scale)(_compute_maps(whitening, errors), whitening.scale).max(0)


def _project(
    whitening: Whitening, pixels: Float[Array, "n h w"]
) -> tuple[Float[Array, "n components"], Float[Array, "2 n h w"]]:
    """Returns each error's weights on the components, and its residual under each blur."""
    rows = (pixels - whitening.mean).reshape(len(pixels), -1)
    weights = jnp.matmul(rows, whitening.components.T, precision="highest")
    rows -= jnp.matmul(weights, whitening.components, precision="highest")
    return weights, jnp.stack([gaussian_blur(rows.reshape(pixels.shape), s) for s in _BLUR_SIGMAS])


def _compute_maps(whitening: Whitening, errors: Errors) -> Float[Array, "4 n h w"]:
    weights, residuals = _project(whitening, errors.pixels)
    # Where the network expects a poor forecast, an error along the components counts for less.
    uncertainty = jnp.maximum(errors.level_std / whitening.median_level_std, 1)
    distance = jnp.linalg.norm(weights / whitening.component_std, axis=1) / uncertainty
    whole_frame = [scales.to_heat_map(part, errors.pixels) for part in (errors.level, distance)]
    return jnp.stack([*whole_frame, *(jnp.abs(residuals) / whitening.residual_std[:, None])])
