"""A shaft that enters a bolted bracket, as a camera sees it, and oil that seeps from the joint."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

HEIGHT, WIDTH = 144, 192
_RING = 0.35  # the joint is an ellipse, this much narrower than it is high
_GAP = 0.09  # its dark seal, in radii of the shaft

Image = Float[np.ndarray, "height width"]


class Scene(NamedTuple):
    """One camera's view.

    Attributes:
      shades: The brightness from 0 to 1, in standard light.
      along: Pixels from the joint's edge along the shaft; negative on the bracket.
      across: Pixels from the shaft's axis.
      radius: The shaft's radius, in pixels.
    """

    shades: Image
    along: Image
    across: Image
    radius: float


def draw_scene(rng: np.random.Generator) -> Scene:
    """Draws a view with a random roll, distance and aim, of a painted or a bare shaft."""
    angle, radius = rng.uniform(0, 2 * np.pi), rng.uniform(30, 52)
    y, x = np.indices((HEIGHT, WIDTH)) - np.array([HEIGHT, WIDTH])[:, None, None] / 2
    y, x = y + rng.uniform(-10, 10), x + rng.uniform(-20, 20)
    u = (x * np.cos(angle) + y * np.sin(angle)) / radius
    v = (y * np.cos(angle) - x * np.sin(angle)) / radius

    def paint(under: Image, distance: Image, shade: Image | float) -> Image:
        """Paints `shade` where `distance`, in radii, is negative, with a one-pixel edge."""
        return under + np.clip(0.5 - distance * radius, 0, 1) * (shade - under)

    ring = np.hypot(u / 0.55, v)
    shades = np.full(u.shape, rng.uniform(0.12, 0.25))
    shades = paint(shades, 0.7 * (ring - 2.0), rng.uniform(0.62, 0.8) - 0.04 * v)
    for turn in np.linspace(0, 2 * np.pi, rng.integers(6, 11), endpoint=False) + rng.random():
        bolt = np.hypot((u - 0.55 * 1.6 * np.cos(turn)) / 0.8, v - 1.6 * np.sin(turn))
        shades = paint(paint(shades, bolt - 0.15, 0.15), bolt - 0.07, 0.55)
    roundness = np.sqrt(np.clip(1 - v**2, 0, 1))
    along = u + _RING * roundness
    shades = paint(shades, np.maximum(np.abs(v) - 1 - _GAP, -along - _GAP), 0.08)
    steel = rng.random() < 0.5
    grooves = np.interp(along, np.linspace(-1, 6, 200), rng.normal(0, 0.025 * steel, 200))
    gleam = 0.15 * steel * np.exp(-(((v + 0.3) / 0.15) ** 2))
    metal = rng.uniform(0.7, 0.85) * (0.45 + 0.55 * roundness) + grooves + gleam
    shades = paint(shades, np.maximum(np.abs(v) - 1, -along), metal)
    return Scene(shades + rng.normal(0, 0.008, u.shape), along * radius, v * radius, radius)


def rank_wetting_order(scene: Scene, rng: np.random.Generator) -> Image:
    """Ranks the pixels in the order in which oil from a point of the joint reaches them."""
    start, stretch = rng.uniform(-0.55, 0.55) * scene.radius, rng.uniform(0.7, 3.0)
    along, across = scene.along / stretch, scene.across - start
    bearing = np.arctan2(across, along)
    lobes = sum(rng.uniform(0, 0.15) * np.cos(k * bearing + rng.uniform(0, 7)) for k in (3, 5, 8))
    on_shaft = (scene.along > 0.5) & (np.abs(scene.across) < scene.radius)
    reach = np.where(on_shaft, np.hypot(along, across) / (1 + lobes), np.inf)
    return reach.ravel().argsort(kind="stable").argsort().reshape(reach.shape)


def mask_joint(scene: Scene, blocks: int = 30) -> Bool[np.ndarray, "height width"]:
    """Returns a mask of the 16 by 16 blocks that are nearest to where oil appears."""
    beyond = np.maximum(np.abs(scene.across) - 0.7 * scene.radius, 0)
    distance = np.hypot(scene.along - 12, beyond).reshape(HEIGHT // 16, 16, -1, 16).mean((1, 3))
    nearest = distance.ravel().argsort().argsort().reshape(distance.shape) < blocks
    return nearest.repeat(16, 0).repeat(16, 1)
