"""What stays the same from day to day: a plant's panel and its operating point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Plant(NamedTuple):
    """One receiver. Its camera lies on its side, so the tubes run along a frame's width.

    Attributes:
      full_size: The height and width of the real camera's frames.
      flows_left: Whether the salt enters on the right.
      tubes: The number of tubes in the panel.
      inlet: The salt's temperature on entry, in degrees Celsius.
      salt_rise: How much the salt warms along a tube at full load, in kelvin.
      wall_rise: How much hotter than the salt the wall is at the peak of the flux, in kelvin.
      aim: Where the flux peaks, as a fraction of the way from the inlet.
      hours: The length of a usual day.
      ramp: The minutes that a usual start or end takes.
    """

    full_size: tuple[int, int]
    flows_left: bool
    tubes: int
    inlet: float
    salt_rise: float
    wall_rise: float
    aim: float
    hours: float
    ramp: float


PLANTS = {
    "a": Plant((184, 608), True, 20, 290.0, 230.0, 110.0, 0.55, 10.0, 70.0),
    "b": Plant((196, 528), False, 22, 305.0, 195.0, 135.0, 0.45, 9.3, 60.0),
}


class Wear(NamedTuple):
    """The fixed unevenness of a healthy panel, as factors near 1."""

    flow: Float[np.ndarray, "tubes 1"]
    coating: Float[np.ndarray, "tubes width"]


def draw_wear(plant: Plant, along: Float[np.ndarray, " width"]) -> Wear:
    """Returns a plant's wear, which is the same under every seed and at every frame size."""
    rng = np.random.default_rng(plant.full_size)
    flow = 1 + 0.015 * rng.standard_normal((plant.tubes, 1))
    waves = np.cos(np.pi * np.arange(1, 13)[:, None] * along)
    coating = 1 + 0.008 * rng.standard_normal((plant.tubes, len(waves))) @ waves
    for clamp in (0.25, 0.5, 0.75):  # The supports draw heat from the tubes.
        coating *= 1 - 0.12 * np.exp(-0.5 * ((along - clamp) / 0.008) ** 2)
    return Wear(flow, coating)
