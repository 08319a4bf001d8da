"""A multi-scale conditional GLOW (Kingma and Dhariwal, 2018), from images to latents and back."""

from collections.abc import Callable
from typing import Any

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from zoo.nets.layers import Conv

Maps = Float[Array, "n h w c"]
Features = Float[Array, "n d"]
Calibrating = tuple[Bool[Array, ""], Bool[Array, " n"]] | None  # whether to now, and on which

_HAAR = ((1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1))
_LEAST_DEVIATION = 1e-2
_MOST_LOG_SCALE = 2.0


def squeeze(maps: Maps) -> Maps:
    count, height, width, channels = maps.shape
    tiles = maps.reshape(count, height // 2, 2, width // 2, 2, channels).swapaxes(2, 3)
    return tiles.reshape(count, height // 2, width // 2, 4 * channels)


def unsqueeze(maps: Maps) -> Maps:
    count, height, width, channels = maps.shape
    tiles = maps.reshape(count, height, width, 2, 2, channels // 4).swapaxes(2, 3)
    return tiles.reshape(count, 2 * height, 2 * width, channels // 4)


def _apply(bijector: distrax.Bijector, maps: Maps, inverse: bool) -> tuple[Maps, Array]:
    with jax.default_matmul_precision("highest"):
        return (bijector.inverse_and_log_det if inverse else bijector.forward_and_log_det)(maps)


class ActNorm(nn.Module):
    """What the first batch sets is kept apart from what is learned, among the statistics."""

    @nn.compact
    def __call__(self, maps: Maps, calibrating: Calibrating, inverse: bool) -> tuple[Maps, Array]:
        shape = (2, maps.shape[3])
        first = self.variable("batch_stats", "first", jnp.zeros, shape, jnp.float32)
        if calibrating is not None:
            now, valid = calibrating
            seen, counts = jax.lax.stop_gradient(maps), (valid | ~valid.any())[:, None, None, None]
            deviation = jnp.maximum(seen.std((0, 1, 2), where=counts), _LEAST_DEVIATION)
            found = jnp.stack([seen.mean((0, 1, 2), where=counts), jnp.log(deviation)])
            first.value = jnp.where(now, found, first.value)
        shift, log_scale = self.param("learned", nn.initializers.zeros, shape, jnp.float32)
        # The shift comes before the scale, so that a growing scale does not magnify a stale mean.
        shift = shift * jnp.exp(first.value[1]) - first.value[0]
        log_scale = 3 * log_scale - first.value[1]
        affine = distrax.ScalarAffine(shift * jnp.exp(log_scale), log_scale=log_scale)
        return _apply(distrax.Block(affine, 3), maps, inverse)


class Mixing(nn.Module):
    """The 1x1 convolution, as a fixed permutation times L times U."""

    start: Callable[[PRNGKeyArray, int], Float[Array, "c c"]]

    @nn.compact
    def __call__(self, maps: Maps, inverse: bool) -> tuple[Maps, Array]:
        channels, factors, rows = maps.shape[3], None, None
        if self.is_initializing():
            factors, _, rows = jax.lax.linalg.lu(self.start(self.make_rng("params"), channels))
        order = self.variable("batch_stats", "order", lambda: jnp.argsort(rows)).value  # type: ignore[arg-type]
        matrix = self.variable("params", "factors", lambda: factors).value
        linear = distrax.Block(distrax.LowerUpperTriangularAffine(matrix, jnp.zeros(channels)), 2)
        permutation = jax.nn.one_hot(order, channels)
        if inverse:
            return _apply(linear, jnp.matmul(maps, permutation, precision="highest"), True)
        maps, log_det = _apply(linear, maps, False)
        return jnp.matmul(maps, permutation.T, precision="highest"), log_det


class Coupling(nn.Module):
    """Scales and shifts half of the channels, by the other half, the place and the context."""

    hidden: int
    swap: bool

    @nn.compact
    def __call__(self, maps: Maps, features: Features, inverse: bool) -> tuple[Maps, Array]:
        half, zeros = maps.shape[3] // 2, nn.initializers.zeros

        def conditioner(given: Maps) -> Any:
            place = self.param("place", zeros, (*given.shape[1:3], self.hidden), jnp.float32)
            hidden = Conv(self.hidden, kernel_init=nn.initializers.lecun_normal())(given) + place
            hidden += nn.Dense(self.hidden, kernel_init=zeros)(features)[:, None, None]
            hidden = nn.relu(nn.Dense(self.hidden)(nn.relu(hidden)))
            return jnp.split(Conv(2 * half, use_bias=True, kernel_init=zeros)(hidden), 2, -1)

        def affine(outputs: Any) -> distrax.ScalarAffine:
            log_scale = _MOST_LOG_SCALE * jnp.tanh(outputs[1] / _MOST_LOG_SCALE)
            return distrax.ScalarAffine(outputs[0] * jnp.exp(log_scale), log_scale=log_scale)

        coupling = distrax.SplitCoupling(half, 3, conditioner, affine, self.swap)
        return (coupling.inverse_and_log_det if inverse else coupling.forward_and_log_det)(maps)


def _rotation(key: PRNGKeyArray, channels: int) -> Float[Array, "c c"]:
    return jax.random.orthogonal(key, channels)


def _haar(key: PRNGKeyArray, channels: int) -> Float[Array, "c c"]:
    return jnp.kron(jnp.array(_HAAR) / 2, jnp.eye(channels // 4))


def _identity(key: PRNGKeyArray, channels: int) -> Float[Array, "c c"]:
    return jnp.eye(channels)


class Step(nn.Module):
    hidden: int
    number: int
    wavelets: bool

    def setup(self) -> None:
        self.norm, self.coupling = ActNorm(), Coupling(self.hidden, self.number % 2 == 1)
        self.mixing = Mixing((_identity if self.number else _haar) if self.wavelets else _rotation)

    def __call__(
        self, maps: Maps, features: Features, calibrating: Calibrating
    ) -> tuple[Maps, Array]:
        maps, scaled = self.norm(maps, calibrating, False)
        maps, mixed = self.mixing(maps, False)
        maps, coupled = self.coupling(maps, features, False)
        return maps, scaled + mixed + coupled

    def inverse(self, maps: Maps, features: Features) -> Maps:
        return self.norm(self.mixing(self.coupling(maps, features, True)[0], True)[0], None, True)[
            0
        ]


class Flow(nn.Module):
    """Each block squeezes, takes its steps, and, but for the last, splits off half the channels.

    With `wavelets`, a block starts out as a Haar transform and not as a random rotation, so that
    it splits off fine detail, and each latent belongs to its own place in the image.
    """

    blocks: int
    steps: int
    hidden: int
    wavelets: bool

    def setup(self) -> None:
        self.step = [
            [Step(self.hidden, number, self.wavelets) for number in range(self.steps)]
            for _ in range(self.blocks)
        ]

    def __call__(
        self, maps: Maps, features: Features, calibrating: Calibrating = None
    ) -> tuple[list[Maps], Float[Array, " n"]]:
        """The latents, the finest first, and the logarithm of the Jacobian's determinant."""
        latents, total = [], jnp.zeros(len(maps))
        for block, steps in enumerate(self.step, 1):
            maps = squeeze(maps)
            for step in steps:
                maps, log_det = step(maps, features, calibrating)
                total += log_det
            if block < self.blocks:
                maps, latent = jnp.split(maps, 2, -1)
                latents.append(latent)
        return [*latents, maps], total

    def inverse(self, latents: list[Maps], features: Features) -> Maps:
        finer: list[Maps] = []
        for steps, latent in zip(self.step[::-1], latents[::-1], strict=True):
            maps = jnp.concatenate([*finer, latent], -1)
            for step in steps[::-1]:
                maps = step.inverse(maps, features)
            finer = [unsqueeze(maps)]
        return finer[0]


def latent_shapes(height: int, width: int, blocks: int) -> list[tuple[int, int, int]]:
    return [(height >> n, width >> n, 2 ** (n + (n == blocks))) for n in range(1, blocks + 1)]


def log_density(latents: list[Maps], log_det: Float[Array, " n"]) -> Float[Array, " n"]:
    return log_det + sum(distrax.Normal(0.0, 1.0).log_prob(z).sum((1, 2, 3)) for z in latents)
