"""One day of normal operation: when frames are taken, the load, and the weather."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zoo.simulate.receiver.plants import Plant

Series = Float[np.ndarray, " frames"]

MIN_LOAD = 0.08
_MINUTE_SHARES = (0.25, 0.25, 0.2, 0.3)  # of gaps from 1 to 2 minutes, 2 to 3, and so on


class Schedule(NamedTuple):
    """The times of one day's frames and phases, in minutes since its first frame."""

    minutes: Series
    middle: float  # when the start phase is over
    end: float  # when the end phase begins
    close: float

    def phases(self) -> np.ndarray:
        passed = np.searchsorted([self.middle, self.end], self.minutes, side="right")
        return np.array(["start", "middle", "end"])[passed]

    def load(self, minutes: Series) -> Series:
        """Returns the fraction of the mirrors that are aimed at the receiver."""
        ramp = np.interp(minutes, [0, self.middle, self.end, self.close], [0, 1, 1, 0])
        eased = 0.7 * ramp + 0.3 * np.sin(np.pi / 2 * ramp) ** 2
        return MIN_LOAD + (1 - MIN_LOAD) * eased


class Weather(NamedTuple):
    sun: Series  # what haze, cloud and the sun's height leave of the light
    flow: Series  # of the salt, which the controller matches to the sun, late and in part
    shadow: Float[np.ndarray, "frames 2"]  # how cloud tilts the flux, along and across the tubes
    aim: Float[np.ndarray, "frames 2"]  # how far the flux is off its aim
    wind: Series  # 0 is calm and 1 strong
    inlet: Series  # kelvin above the usual


def draw_schedule(plant: Plant, rng: np.random.Generator) -> Schedule:
    close = 60 * plant.hours + rng.uniform(-20, 20)
    start, end = plant.ramp * rng.uniform(0.85, 1.15, 2)
    count = int(close)
    gaps = 60 * (1 + rng.choice(4, count, p=_MINUTE_SHARES)) + rng.integers(0, 61, count)
    minutes = np.r_[0, np.cumsum(gaps)] / 60
    return Schedule(minutes[minutes <= close], start, close - end, close)


def draw_weather(day: Schedule, rng: np.random.Generator) -> Weather:
    grid = np.arange(int(day.close) + 2)

    def wander(minutes: float) -> Float[np.ndarray, " grid"]:
        """Returns smooth noise of unit variance with a time scale of `minutes`."""
        kernel = np.exp(-0.5 * np.linspace(-3, 3, int(6 * minutes) + 1) ** 2)
        noise = rng.standard_normal(len(grid) + len(kernel) - 1)
        return np.convolve(noise, kernel / np.linalg.norm(kernel), "valid")

    def at_frames(series: np.ndarray) -> Series:
        return np.interp(day.minutes, grid, series)

    noon = grid / day.close - 0.5
    haze = rng.uniform(0.9, 1.0) + 0.012 * wander(45)
    cloud = np.tanh(np.maximum(wander(7) - rng.uniform(0.2, 2.5), 0))
    sun = haze * (1 - 0.35 * noon**2) * (1 - 0.3 * cloud)
    wind = np.clip(rng.uniform(0.1, 0.8) + 0.15 * wander(30) + 0.08 * wander(2), 0, 1.2)
    shadow = [0.25 * cloud * np.tanh(wander(5)) for _ in range(2)]
    drift = (0.02 * noon, 0.1 * noon)  # The mirrors' images move with the sun.
    aim = [slow + 0.008 * rng.normal() + 0.01 * wind * wander(3) for slow in drift]
    return Weather(
        sun=at_frames(sun),
        flow=np.interp(day.minutes - 2, grid, sun) ** 0.7,
        shadow=np.stack([at_frames(part) for part in shadow], axis=1),
        aim=np.stack([at_frames(part) for part in aim], axis=1),
        wind=at_frames(wind),
        inlet=at_frames(rng.normal(0, 2.5) + wander(60)),
    )
