"""One camera's frames: first normal, then with a leak that grows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8

from zoo.simulate.leak.scene import HEIGHT, WIDTH, draw_scene, mask_joint, rank_wetting_order

_FIRST_PIXELS = (24, 48)
_LAST_PIXELS = 400
_GRAIN = 2.0
_BINARY_SHADE = 0.45


class Footage(NamedTuple):
    """The frames, the pixels of each that oil covers, and a zone of interest around the joint."""

    frames: UInt8[np.ndarray, "frames height width"]
    oil: Bool[np.ndarray, "frames height width"]
    mask: Bool[np.ndarray, "height width"]

    @property
    def labels(self) -> Bool[np.ndarray, " frames"]:
        return np.asarray(self.oil.any((1, 2)))


def simulate_footage(
    seed: int, camera: int, normal: int, leaking: int, noise: float, binary: bool = False
) -> Footage:
    """Simulates one camera. The scene and the leak depend only on `seed` and `camera`.

    Args:
      seed: The seed of the simulation.
      camera: The camera's number.
      normal: The number of frames before the leak.
      leaking: The number of frames in which the leak grows.
      noise: The fraction of pixels that are set to black or white, or inverted if `binary`.
      binary: Whether frames are black and white in steady light. Grey frames have sensor grain
        and changing light.
    """
    rng = np.random.default_rng([seed, camera])
    scene = draw_scene(rng)
    areas = np.r_[
        np.zeros(normal), np.geomspace(rng.uniform(*_FIRST_PIXELS), _LAST_PIXELS, leaking)
    ]
    oil = rank_wetting_order(scene, rng) < areas.round()[:, None, None]
    shades = np.float32(scene.shades) * np.where(oil, np.float32(rng.uniform(0.15, 0.35)), 1)
    if binary:
        flipped = rng.random(oil.shape, np.float32) < noise
        return Footage(np.uint8(255) * ((shades > _BINARY_SHADE) ^ flipped), oil, mask_joint(scene))
    levels = 230 * shades * _simulate_light(rng, len(oil))
    levels += _GRAIN * rng.standard_normal(oil.shape, np.float32)
    draws = rng.random(oil.shape, np.float32)
    levels = np.where(draws < noise, 255 * (draws < noise / 2), levels)
    return Footage(levels.round().clip(0, 255).astype(np.uint8), oil, mask_joint(scene))


def _simulate_light(
    rng: np.random.Generator, frames: int
) -> Float[np.ndarray, "frames height width"]:
    """Returns light that swings and tilts slowly, and dims for good in the last third."""
    time = np.arange(frames)[:, None, None]

    def swing(size: float) -> np.ndarray:
        return size * np.sin(2 * np.pi * (time / rng.uniform(150, 600) + rng.random()))

    lamp = np.where(time < rng.uniform(2 / 3, 1) * frames, 1, rng.uniform(0.7, 0.9))
    y, x = np.linspace(-1, 1, HEIGHT)[:, None], np.linspace(-1, 1, WIDTH)
    level, tilt = lamp * (1 + swing(0.12)), 1 + swing(0.04) * x + swing(0.04) * y
    return level.astype(np.float32) * tilt.astype(np.float32)
