"""The heat balance of the tubes, and the camera that looks at them."""

import numpy as np
from jaxtyping import Float

from zoo.simulate.receiver.operation import Series, Weather
from zoo.simulate.receiver.plants import Plant, draw_wear

Tubes = Float[np.ndarray, "frames tubes width"]  # degrees Celsius, from the inlet to the outlet
Images = Float[np.ndarray, "frames height width"]

NOISE = 1.5  # kelvin
_SHIELD = 0.04  # of the frame's height, above and below the tubes
_FINE_ROWS = 2048


def centres(count: int) -> Float[np.ndarray, " count"]:
    return (np.arange(count) + 0.5) / count


def compute_wall_temperatures(plant: Plant, load: Series, weather: Weather, width: int) -> Tubes:
    """Returns the wall's temperature: that of the salt, which warms along a tube, plus flux."""
    along, across = centres(width), centres(plant.tubes)
    worn = draw_wear(plant, along)
    shapes = [
        np.exp(-0.5 * ((places - aim - weather.aim[:, [axis]]) / spread) ** 2)
        * (1 + 2 * weather.shadow[:, [axis]] * (places - 0.5))
        for axis, (places, aim, spread) in enumerate([(along, plant.aim, 0.3), (across, 0.5, 0.8)])
    ]
    flux = (
        _per_frame(load * weather.sun)
        * shapes[0][:, None, :]
        * shapes[1][:, :, None]
        * worn.coating
    )
    gathered = (np.cumsum(flux, axis=2) - flux / 2) / (0.68 * width)  # 1 at a sunny outlet
    salt = plant.salt_rise * gathered / (_per_frame(weather.flow) * worn.flow)
    wall = _per_frame(plant.inlet + weather.inlet) + salt + plant.wall_rise * flux
    windward = 0.5 + np.exp(-across / 0.3)[:, None]
    return wall * (1 - 0.02 * _per_frame(weather.wind) * windward)


def render_frames(plant: Plant, tubes: Tubes, sway: Series, height: int) -> Images:
    """Returns frames without noise. The tower's `sway` is a fraction of the frame's height."""
    still, shifted = (_compute_optics(plant.tubes, height, shift) for shift in (0, 1 / _FINE_ROWS))
    images = (still + _per_frame(sway) * _FINE_ROWS * (shifted - still)) @ tubes
    return (images[..., ::-1] if plant.flows_left else images).astype(np.float32)


def add_sensor_errors(plant: Plant, images: Images, rng: np.random.Generator) -> Images:
    pattern = np.random.default_rng(plant.full_size).normal(0, 0.6, images.shape[1:])
    gain = 1 + rng.normal(0, 0.003) + rng.normal(0, 0.001, len(images))
    noise = NOISE * rng.standard_normal(images.shape, np.float32)
    return images * _per_frame(gain).astype(np.float32) + pattern.astype(np.float32) + noise


def _compute_optics(tubes: int, height: int, shift: float) -> Float[np.ndarray, "height tubes"]:
    """Returns the weight of each tube's temperature in each row of pixels."""
    fine = centres(_FINE_ROWS)
    place = (fine - _SHIELD) / (1 - 2 * _SHIELD) * tubes
    crown = 1 - 0.03 * np.cos(np.pi * place) ** 2  # A tube's flanks get less light.
    shown = np.where((place < 0) | (place > tubes), 0.8, crown)
    owner = np.eye(tubes)[place.astype(int).clip(0, tubes - 1)]
    blur = np.exp(-0.5 * ((centres(height)[:, None] + shift - fine) * height / 0.6) ** 2)
    return blur / blur.sum(axis=1, keepdims=True) @ (shown[:, None] * owner)


def _per_frame(series: Series) -> Float[np.ndarray, "frames 1 1"]:
    return series[:, None, None]
