"""Draws synthetic days of frames from a trained generative model."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float32, PRNGKeyArray
from PIL import Image

from zoo import hooks
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.detector import State
from zoo.errors import InputError
from zoo.model import Model
from zoo.utils import csv_writer

_INTEGER_TYPES: dict[str, type[np.integer]] = {"8-bit": np.uint8, "16-bit": np.uint16}
_FIRST_MORNING = pd.Timestamp("2000-01-01 08:00")


def synthesise(
    model: Model, folder: str | os.PathLike, days: int = 3, hours: float = 9.0, seed: int = 0
) -> Path:
    """Writes synthetic days of frames, like those that a `Glow` model was trained on.

    Frames are 1 to 5 minutes apart, and each is drawn given those before it. They are not copies
    of training frames, but they do show the plant: this is no formal guarantee of privacy.

    Args:
      model: A model whose detector has a `sample` method.
      folder: Where images/ and manifest.csv are written.
      days: The number of days.
      hours: The length of each day, which should be that of the training days.
      seed: The seed of the frames and their times.

    Returns:
      The path of manifest.csv.

    Raises:
      InputError: The detector cannot draw frames, or `days` or `hours` is out of range.
    """
    sample, preprocessing = hooks.get_sample_method(model.detector), model.preprocessing
    if sample is None or not isinstance(preprocessing, ImagePreprocessing):
        raise InputError(f"{type(model.detector).__name__} cannot draw frames: fit a glow model")
    if days < 1 or not 0 < hours <= 18:
        raise InputError(f"cannot draw {days} days of {hours} hours: give 1 or more, of up to 18")
    folder, rng, rows = Path(folder), np.random.default_rng(seed), []
    (folder / "images").mkdir(parents=True, exist_ok=True)

    @jax.jit
    def draw(state: State, key: PRNGKeyArray, times: Array) -> tuple[State, Array]:
        batch = preprocessing.example()._replace(gaps=times[:1], elapsed=times[1:])
        images = sample(state, key, batch)
        return hooks.advance(model.detector, state, batch._replace(images=images)), images

    for day in range(days):
        elapsed = np.r_[0, rng.integers(60, 301, int(60 * hours)).cumsum()]
        elapsed = elapsed[elapsed <= 3600 * hours]
        state, key = model.state, jax.random.fold_in(jax.random.key(seed), day)
        times = np.c_[np.diff(elapsed, prepend=np.nan), elapsed].astype(np.float32)
        for number, seconds in enumerate(elapsed):
            state, images = draw(state, jax.random.fold_in(key, number), times[number])
            image = np.asarray(images[0, ..., 0])
            time = _FIRST_MORNING + pd.Timedelta(days=day, seconds=seconds)
            path = _save(image, preprocessing, folder, f"images/{time:%Y%m%d-%H%M%S}")
            rows.append({"path": path, "time": time, "label": 0, "group": f"{time:%Y-%m-%d}"})
    csv_writer.write(folder / "manifest.csv", pd.DataFrame(rows))
    return folder / "manifest.csv"


def _save(
    image: Float32[np.ndarray, "h w"], preprocessing: ImagePreprocessing, folder: Path, stem: str
) -> str:
    """Saves a frame in the size and unit of the training frames, and returns its path."""
    (centre, scale), size = preprocessing.normalisation, preprocessing.camera or preprocessing.size
    picture = Image.fromarray(image * scale + centre).resize(size[::-1], Image.Resampling.BILINEAR)
    if dtype := _INTEGER_TYPES.get(preprocessing.unit):
        values = np.asarray(picture).round().clip(0, np.iinfo(dtype).max)
        picture = Image.fromarray(values.astype(dtype))
    path = stem + (".png" if dtype else ".tiff")
    picture.save(folder / path)
    return path
