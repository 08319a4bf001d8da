"""A multi-scale conditional GLOW, from images to latents and back.

Each layer returns its output and the logarithm of its Jacobian's determinant. The names of
variables and of submodules' attributes are checkpoint keys.
"""

from typing import Literal, NamedTuple

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zoo.nets.layers import Conv, Maps, Valid

Condition = Float[Array, "n d"]
Calibration = tuple[Bool[Array, ""], Valid] | None
"""Whether this batch is to set ActNorm, and which of its samples count. None outside training."""

_HAAR = ((1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1))
_MIN_STD = 1e-2
_MAX_LOG_SCALE = 2.0


class Latents(NamedTuple):
    """What a flow makes of a batch of images.

    Attributes:
      z: The latents that each block splits off, the finest first.
      log_det: log |det dz/dy| of each image y.
    """

    z: list[Maps]
    log_det: Float[Array, " n"]

    def compute_log_density(self) -> Float[Array, " n"]:
        """Returns log p(y) = log N(z; 0, I) + log |det dz/dy| of each image, in nats."""
        normal = distrax.Normal(0.0, 1.0)
        return self.log_det + sum(normal.log_prob(part).sum((1, 2, 3)) for part in self.z)


def _space_to_depth(maps: Maps) -> Maps:
    count, height, width, channels = maps.shape
    tiles = maps.reshape(count, height // 2, 2, width // 2, 2, channels).swapaxes(2, 3)
    return tiles.reshape(count, height // 2, width // 2, 4 * channels)


def _depth_to_space(maps: Maps) -> Maps:
    count, height, width, channels = maps.shape
    tiles = maps.reshape(count, height, width, 2, 2, channels // 4).swapaxes(2, 3)
    return tiles.reshape(count, 2 * height, 2 * width, channels // 4)


def _apply(bijector: distrax.Bijector, maps: Maps, inverse: bool) -> tuple[Maps, Array]:
    with jax.default_matmul_precision("highest"):
        return (bijector.inverse_and_log_det if inverse else bijector.forward_and_log_det)(maps)


class ActNorm(nn.Module):
    """Shifts and scales each channel, at first so that one batch has mean 0 and variance 1.

    That batch's mean and log deviation are kept among the statistics, apart from the parameters
    that correct them.
    """

    @nn.compact
    def __call__(self, maps: Maps, calibration: Calibration, inverse: bool) -> tuple[Maps, Array]:
        shape = (2, maps.shape[3])
        initial = self.variable("batch_stats", "first", jnp.zeros, shape, jnp.float32)
        if calibration is not None:
            is_due, valid = calibration
            values, mask = jax.lax.stop_gradient(maps), (valid | ~valid.any())[:, None, None, None]
            std = jnp.maximum(values.std((0, 1, 2), where=mask), _MIN_STD)
            measured = jnp.stack([values.mean((0, 1, 2), where=mask), jnp.log(std)])
            initial.value = jnp.where(is_due, measured, initial.value)
        shift, log_scale = self.param("learned", nn.initializers.zeros, shape, jnp.float32)
        # The shift comes before the scale, so that a growing scale does not magnify a stale mean.
        shift = shift * jnp.exp(initial.value[1]) - initial.value[0]
        log_scale = 3 * log_scale - initial.value[1]
        affine = distrax.ScalarAffine(shift * jnp.exp(log_scale), log_scale=log_scale)
        return _apply(distrax.Block(affine, 3), maps, inverse)


class InvertibleConv(nn.Module):
    """The invertible 1x1 convolution, as a fixed permutation times triangular L and U.

    Attributes:
      start: The matrix before training: a random rotation, a Haar transform, or the identity.
    """

    start: Literal["rotation", "haar", "identity"]

    @nn.compact
    def __call__(self, maps: Maps, inverse: bool) -> tuple[Maps, Array]:
        channels = maps.shape[3]
        if self.is_initializing():
            factors, _, rows = jax.lax.linalg.lu(self._make_start(channels))
        # Flax calls these two functions only while it initialises.
        order = self.variable("batch_stats", "order", lambda: jnp.argsort(rows)).value
        matrix = self.variable("params", "factors", lambda: factors).value
        linear = distrax.Block(distrax.LowerUpperTriangularAffine(matrix, jnp.zeros(channels)), 2)
        permutation = jax.nn.one_hot(order, channels)
        if inverse:
            return _apply(linear, jnp.matmul(maps, permutation, precision="highest"), True)
        maps, log_det = _apply(linear, maps, False)
        return jnp.matmul(maps, permutation.T, precision="highest"), log_det

    def _make_start(self, channels: int) -> Float[Array, "c c"]:
        if self.start == "rotation":
            return jax.random.orthogonal(self.make_rng("params"), channels)
        if self.start == "haar":
            return jnp.kron(jnp.array(_HAAR) / 2, jnp.eye(channels // 4))
        return jnp.eye(channels)


class Coupling(nn.Module):
    """Scales and shifts half of the channels, given the other half, the position and a condition.

    Attributes:
      hidden: The channels of the network that computes the scale and the shift.
      swap: Change the first half of the channels, not the second.
    """

    hidden: int
    swap: bool

    @nn.compact
    def __call__(self, maps: Maps, condition: Condition, inverse: bool) -> tuple[Maps, Array]:
        half, zeros = maps.shape[3] // 2, nn.initializers.zeros

        def conditioner(fixed: Maps) -> list[Maps]:
            position = self.param("place", zeros, (*fixed.shape[1:3], self.hidden), jnp.float32)
            hidden = Conv(self.hidden, kernel_init=nn.initializers.lecun_normal())(fixed) + position
            hidden += nn.Dense(self.hidden, kernel_init=zeros)(condition)[:, None, None]
            hidden = nn.relu(nn.Dense(self.hidden)(nn.relu(hidden)))
            return jnp.split(Conv(2 * half, use_bias=True, kernel_init=zeros)(hidden), 2, -1)

        def make_affine(outputs: list[Maps]) -> distrax.ScalarAffine:
            log_scale = _MAX_LOG_SCALE * jnp.tanh(outputs[1] / _MAX_LOG_SCALE)
            return distrax.ScalarAffine(outputs[0] * jnp.exp(log_scale), log_scale=log_scale)

        coupling = distrax.SplitCoupling(half, 3, conditioner, make_affine, self.swap)
        return (coupling.inverse_and_log_det if inverse else coupling.forward_and_log_det)(maps)


class FlowStep(nn.Module):
    """ActNorm, an invertible 1x1 convolution, and an affine coupling.

    Attributes:
      hidden: The coupling's hidden channels.
      index: The step's position in its block. Couplings alternate between the two halves.
      wavelets: As in `Flow`.
    """

    hidden: int
    index: int
    wavelets: bool

    def setup(self) -> None:
        self.norm, self.coupling = ActNorm(), Coupling(self.hidden, self.index % 2 == 1)
        self.mixing = InvertibleConv(
            ("identity" if self.index else "haar") if self.wavelets else "rotation"
        )

    def __call__(
        self, maps: Maps, condition: Condition, calibration: Calibration
    ) -> tuple[Maps, Array]:
        maps, norm_log_det = self.norm(maps, calibration, inverse=False)
        maps, mixing_log_det = self.mixing(maps, inverse=False)
        maps, coupling_log_det = self.coupling(maps, condition, inverse=False)
        return maps, norm_log_det + mixing_log_det + coupling_log_det

    def inverse(self, maps: Maps, condition: Condition) -> Maps:
        """Returns the input that gives `maps`."""
        maps, _ = self.coupling(maps, condition, inverse=True)
        maps, _ = self.mixing(maps, inverse=True)
        return self.norm(maps, None, inverse=True)[0]


class Flow(nn.Module):
    """A conditional GLOW on images of one channel.

    Each block trades each 2x2 patch for four times the channels, takes its steps, and splits off
    half of the channels as latents. The last block keeps all of them as latents.

    Attributes:
      blocks: The number of scales.
      steps: The steps in each block.
      hidden: The couplings' hidden channels.
      wavelets: Start each block as a Haar transform, not as a random rotation. It then splits off
        the fine detail, and each latent belongs to one position in the image.

    Reference:
      Kingma and Dhariwal, Glow: Generative Flow with Invertible 1x1 Convolutions, 2018.
    """

    blocks: int
    steps: int
    hidden: int
    wavelets: bool

    def setup(self) -> None:
        self.step = [
            [FlowStep(self.hidden, index, self.wavelets) for index in range(self.steps)]
            for _ in range(self.blocks)
        ]

    def __call__(
        self, maps: Maps, condition: Condition, calibration: Calibration = None
    ) -> Latents:
        """Maps images to their latents, given one `condition` vector an image."""
        latents, total = [], jnp.zeros(len(maps))
        for block, steps in enumerate(self.step, 1):
            maps = _space_to_depth(maps)
            for step in steps:
                maps, log_det = step(maps, condition, calibration)
                total += log_det
            if block < self.blocks:
                maps, latent = jnp.split(maps, 2, -1)
                latents.append(latent)
        return Latents([*latents, maps], total)

    def inverse(self, latents: list[Maps], condition: Condition) -> Maps:
        """Returns the images whose `Latents.z` are `latents`."""
        coarser: list[Maps] = []
        for steps, latent in zip(self.step[::-1], latents[::-1], strict=True):
            maps = jnp.concatenate([*coarser, latent], -1)
            for step in steps[::-1]:
                maps = step.inverse(maps, condition)
            coarser = [_depth_to_space(maps)]
        return coarser[0]


def list_latent_shapes(height: int, width: int, blocks: int) -> list[tuple[int, int, int]]:
    """Returns the height, width and channels of each of `Latents.z`, for images of this size."""
    return [(height >> n, width >> n, 2 ** (n + (n == blocks))) for n in range(1, blocks + 1)]
