"""A forecast's error, measured against the errors on normal frames.

Weather moves whole frames by more than a fault moves its few pixels, and no forecast foresees it.
So the error is split into three: its level, its other principal components, and the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kernels.blurring import blurred
from zoo.nets.forecasting import scales

Images = Float[Array, "n h w"]

_COMPONENTS = 48
_BLURS = (0.7, 2.0)
_LEAST = 1e-3  # of the training pixels' standard deviation


class Errors(NamedTuple):
    pixels: Images
    level: Float[Array, " n"]  # in spreads
    spread: Float[Array, " n"]


class Whitening(NamedTuple):
    """Normal errors.

    Attributes:
      mean: Of the errors.
      axes: Their principal components.
      strengths: The standard deviation along each.
      spreads: That of the rest, under each blur.
      usual_spread: The median of the forecasts' spreads.
      scale: Of the level, the components, and the peak of the rest under each blur.
    """

    mean: Float[Array, "h w"]
    axes: Float[Array, "components pixels"]
    strengths: Float[Array, " components"]
    spreads: Float[Array, "2 h w"]
    usual_spread: Float[Array, ""]
    scale: scales.Scale


def blank(height: int, width: int) -> Whitening:
    zeros = jnp.zeros((height, width)), jnp.zeros((_COMPONENTS, height * width))
    shapes = (_COMPONENTS,), (len(_BLURS), height, width), ()
    strengths, spreads, usual = (jnp.ones(shape, jnp.float32) for shape in shapes)
    return Whitening(*zeros, strengths, spreads, usual, scales.unit_scale(2 + len(_BLURS)))


def fitted(learned: Errors, held_out: Errors) -> Whitening:
    """The axes come from `learned`. Each scale is the greater of what the two sets give."""
    from sklearn.utils.extmath import randomized_svd  # takes a second

    mean = np.mean(learned.pixels, 0)
    rows = np.reshape(learned.pixels - mean, (len(learned.pixels), -1))
    count = max(1, min(_COMPONENTS, len(rows) // 8, rows.shape[1] // 8))
    axes = np.pad(
        randomized_svd(rows, count, random_state=0)[2], ((0, _COMPONENTS - count), (0, 0))
    )
    whitening = blank(*mean.shape)._replace(
        mean=jnp.asarray(mean), axes=jnp.asarray(axes), usual_spread=jnp.median(held_out.spread)
    )
    parts = [jax.jit(_split)(whitening, errors.pixels) for errors in (learned, held_out)]
    strengths = np.maximum(*(np.sqrt(np.mean(np.square(along), 0)) for along, _ in parts))
    spreads = np.maximum(*(np.sqrt(np.mean(np.square(rest), 1)) for _, rest in parts))
    # A pixel that never moved in training must not make an alarm of its first flicker.
    spreads = np.maximum(spreads, np.median(spreads, (1, 2), keepdims=True))
    whitening = whitening._replace(
        strengths=jnp.maximum(strengths, _LEAST), spreads=jnp.maximum(spreads, _LEAST)
    )
    peaks = (np.max(jax.jit(_maps)(whitening, errors), (2, 3)).T for errors in (learned, held_out))
    return whitening._replace(scale=scales.measured(*peaks))


def heat(whitening: Whitening, errors: Errors) -> Images:
    """The worst of the parts at each pixel. Each stays below 1 in 99% of normal frames."""
    return jax.vmap(scales.scaled)(_maps(whitening, errors), whitening.scale).max(0)


def _split(
    whitening: Whitening, pixels: Images
) -> tuple[Float[Array, "n components"], Float[Array, "2 n h w"]]:
    rows = (pixels - whitening.mean).reshape(len(pixels), -1)
    along = jnp.matmul(rows, whitening.axes.T, precision="highest")
    rest = (rows - jnp.matmul(along, whitening.axes, precision="highest")).reshape(pixels.shape)
    return along, jnp.stack([blurred(rest, sigma) for sigma in _BLURS])


def _maps(whitening: Whitening, errors: Errors) -> Float[Array, "4 n h w"]:
    along, rest = _split(whitening, errors.pixels)
    doubt = jnp.maximum(errors.spread / whitening.usual_spread, 1)
    broad = jnp.linalg.norm(along / whitening.strengths, axis=1) / doubt
    whole = [scales.spread_over(sign, errors.pixels) for sign in (errors.level, broad)]
    return jnp.stack([*whole, *(jnp.abs(rest) / whitening.spreads[:, None])])
