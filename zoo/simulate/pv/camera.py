"""Simulates a drone's thermal camera, and the imperfect cropping of a module from its frames."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter, map_coordinates

from zoo.simulate.pv.plants import Plant
from zoo.simulate.pv.surface import Surface

HEIGHT, WIDTH = 40, 24
_REFLECTION_SHARE = 0.04
View = Float[np.ndarray, "height width"]

# Pixel centres, from -0.5 to 0.5 down and across the crop.
_DOWN, _ACROSS = np.meshgrid(
    (np.arange(HEIGHT) + 0.5) / HEIGHT - 0.5, (np.arange(WIDTH) + 0.5) / WIDTH - 0.5, indexing="ij"
)


def photograph(
    surface: Surface, plant: Plant, rng: np.random.Generator, views: int
) -> Float[np.ndarray, "views height width"]:
    """Returns `views` crops of one module's surface, in degrees Celsius."""
    if rng.random() < plant.upside_down:
        surface = surface[::-1, ::-1]
    ground = plant.level + plant.ground + rng.normal(0, 1.5)
    return np.stack(
        [_add_sensor_errors(_crop(surface, ground, rng), plant, rng) for _ in range(views)]
    )


def _crop(surface: Surface, ground: float, rng: np.random.Generator) -> View:
    """Crops with some shift, shear and perspective, since corners are never found exactly."""
    spread = [[0.015, 0.01, 0.01], [0.02, 0.025, 0.015], [0.04, 0.04, 0]]
    homography = np.diag([1.01, 1.02, 1]) + rng.normal(0, spread)
    points = np.tensordot(homography, [_DOWN, _ACROSS, np.ones_like(_DOWN)], axes=1)
    places = (points[:2] / points[2] + 0.5) * np.reshape(surface.shape, (2, 1, 1)) - 0.5
    return map_coordinates(surface, places, order=1, mode="grid-constant", cval=ground)


def _add_sensor_errors(view: View, plant: Plant, rng: np.random.Generator) -> View:
    if rng.random() < _REFLECTION_SHARE:
        view = view + _draw_reflection(rng)
    view = gaussian_filter(view, plant.blur * rng.uniform(0.8, 1.3, 2))
    gain, offset = rng.normal(1, 0.05), rng.normal(0, 0.35)
    stripes = rng.normal(0, 0.4 * plant.noise, WIDTH)  # each sensor column has its own amplifier
    noise = rng.normal(0, plant.noise, view.shape)
    return plant.level + gain * (view - plant.level) + offset + stripes + noise


def _draw_reflection(rng: np.random.Generator) -> View:
    """Draws the sun's reflection, which looks like a hot cell but is gone in the next view."""
    down, across = rng.uniform(-0.5, 0.5, 2)
    length, width = rng.uniform(0.04, 0.2), rng.uniform(0.06, 0.15)
    distance = ((_DOWN - down) / length) ** 2 + ((_ACROSS - across) / width) ** 2
    return rng.uniform(1.5, 7) * np.exp(-distance / 2)
