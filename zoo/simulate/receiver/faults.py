"""Lasting faults of a receiver. Some change the load, and some heat or cool part of the panel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zoo.simulate.receiver.operation import MIN_LOAD, Schedule, Series
from zoo.simulate.receiver.panel import centres

# A frame is anomalous once the fault changes some pixel by so many kelvin. A local fault has
# sharp edges, which weather never causes, and need only stand out from the noise. A change of load
# must exceed what a cloud, or a slower or faster ramp, could do.
VISIBLE = {
    "frozen_tubes": 8.0,
    "cold_patch": 8.0,
    "cold_spell": 60.0,
    "falling_start": 50.0,
    "rising_end": 50.0,
}
_AT_ANY_TIME = ("frozen_tubes", "cold_patch", "cold_spell")
_REST = 20  # minutes between faults, in which the return to normal can be seen
_WALL_LAG = 0.7  # minutes


class Fault(NamedTuple):
    kind: str
    begins: float  # minutes since the day's first frame
    ends: float
    severity: float  # from 0 to 1

    def lasts(self, minutes: Series) -> Bool[np.ndarray, " frames"]:
        return (self.begins <= minutes) & (minutes < self.ends)


def plan_faults(number: int, day: Schedule, rng: np.random.Generator) -> list[Fault]:
    """Draws the faults of day `number`. Two days show every kind, and each sixth has none."""
    if number % 6 == 5:
        return []
    faults = []
    if number % 2 == 0:
        begins = day.middle * rng.uniform(0.4, 0.6)
        faults.append(Fault("falling_start", begins, day.middle, rng.random()))
    else:
        begins = day.end + (day.close - day.end) * rng.uniform(0.4, 0.6)
        faults.append(Fault("rising_end", begins, day.close + 1, rng.random()))
    kinds = [_AT_ANY_TIME[(2 * number + turn) % 3] for turn in range(2)]
    for kind in sorted(kinds, key=lambda kind: kind != "cold_spell"):
        faults.append(_place_fault(kind, day, faults, rng))
    return faults


def _place_fault(kind: str, day: Schedule, others: list[Fault], rng: np.random.Generator) -> Fault:
    while True:
        if kind == "cold_spell":  # Well before the evening, or it could be an early end.
            length = rng.uniform(20, 90)
            begins = rng.uniform(day.middle + _REST, day.end - 60 - length)
        else:
            length = rng.uniform(30, 130)
            begins = rng.uniform(10 - length / 2, day.close - length / 2)
        if all(
            begins > other.ends + _REST or begins + length < other.begins - _REST
            for other in others
        ):
            return Fault(kind, max(begins, 10), begins + length, rng.random())


def disturb_load(fault: Fault, day: Schedule, load: Series) -> Series:
    """Returns the load with the fault's effect, if it is of a kind that changes the load."""
    since = np.maximum(day.minutes - fault.begins, 0)
    settled = 1 - np.exp(-since / _WALL_LAG)
    progress = since / (fault.ends - fault.begins)
    at_onset = day.load(np.array([fault.begins]))
    if fault.kind == "cold_spell":  # Mirrors turn away, which leaves the picture of a morning.
        target = np.full_like(load, 0.6 - 0.5 * fault.severity)
    elif fault.kind == "falling_start":
        lost = (0.35 + 0.55 * fault.severity) * (0.5 + 0.5 * progress)
        target = np.maximum(at_onset * (1 - lost), MIN_LOAD)
    elif fault.kind == "rising_end":
        target = at_onset + (0.15 + 0.25 * fault.severity) * (0.5 + 0.5 * progress)
    else:
        return load
    return np.where(fault.lasts(day.minutes), load + settled * (target - load), load)


def draw_footprint(
    fault: Fault, tubes: int, width: int, rng: np.random.Generator
) -> Float[np.ndarray, "tubes width"]:
    """Draws what a local fault adds to the wall's temperature at full load, in kelvin."""
    along, across = centres(width), centres(tubes)[:, None]
    kelvin = 15 * 6**fault.severity
    if fault.kind == "frozen_tubes":  # Past the plug, too little salt moves to cool the wall.
        count = rng.integers(1, 4)
        blocked = np.zeros((tubes, 1))
        blocked[rng.integers(tubes - count + 1) + np.arange(count)] = 1
        plug = rng.uniform(0.05, 0.7)
        return kelvin * blocked * _step((along - plug) / 0.03)
    if fault.kind == "cold_patch":
        x, y = rng.uniform(0.12, 0.88, 2)
        long, high = rng.uniform(0.04, 0.12), rng.uniform(0.1, 0.25)
        distance = (((along - x) / long) ** 4 + ((across - y) / high) ** 4) ** 0.25
        return -kelvin * _step((1 - distance) / 0.15)
    return np.zeros((tubes, width))


def compute_footprint_strength(fault: Fault, minutes: Series, load: Series) -> Series:
    """Returns the fraction of the footprint in each frame, which grows with time and load."""
    grown = 1 - 0.3 * np.exp(-np.maximum(minutes - fault.begins, 0) / 10)
    return fault.lasts(minutes) * grown * (0.6 + 0.4 * load)


def _step(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(x)
