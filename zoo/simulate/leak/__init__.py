"""Fixed cameras on the joint of a turbine's shaft and bracket, and oil leaks that grow there.

The scenes are drawn, and were not fitted to photographs.
"""

import string
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from zoo.errors import InputError
from zoo.simulate.leak.footage import Footage, simulate_footage
from zoo.utils import csv_writer

__all__ = ["Footage", "simulate_footage", "write"]

_NAMES = string.ascii_uppercase
_NOISES = (0.01, 0.1, 0.001, 0.0)
_START = "2025-06-01 08:00"


def write(
    folder: Path,
    seed: int = 0,
    cameras: int = 4,
    normal: int = 180,
    leaking: int = 40,
    noise: float | None = None,
) -> Path:
    """Writes images/, masks/ and a manifest a camera, and returns manifest.csv's path.

    A model is for one camera, so manifest.csv lists the frames of camera A alone.

    Args:
      folder: Where to write. Frames are 8-bit grey PNG files, a minute apart.
      seed: The seed of the framings, the leaks, the light and the noise.
      cameras: The number of cameras, which are named A, B and so on.
      normal: The number of frames before the leak.
      leaking: The number of frames in which it grows from a few dozen pixels to 400.
      noise: The fraction of salt-and-pepper noise. By default A to D have 1%, 10%, 0.1% and 0.
    """
    if not 1 <= cameras <= len(_NAMES):
        raise InputError(f"Cannot simulate {cameras} cameras: ask for 1 to {len(_NAMES)}.")
    if normal < 1 or leaking < 0:
        raise InputError(
            f"Cannot simulate {normal} normal and {leaking} leaking frames: ask for more."
        )
    if noise is not None and not 0 <= noise <= 1:
        raise InputError(f"A noise share of {noise} is impossible: give one from 0 to 1.")
    for number, site in enumerate(_NAMES[:cameras]):
        share = _NOISES[number % len(_NOISES)] if noise is None else noise
        manifest = _write_images(
            folder, site, simulate_footage(seed, number, normal, leaking, share)
        )
        for name in [site] if number else [site, "manifest"]:
            csv_writer.write(folder / f"{name}.csv", manifest)
    return folder / "manifest.csv"


def _write_images(folder: Path, site: str, footage: Footage) -> pd.DataFrame:
    for part in (f"images/{site}", "masks"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    Image.fromarray(footage.mask).save(folder / "masks" / f"{site}.png")
    paths = [f"images/{site}/{number:05d}.png" for number in range(len(footage.frames))]
    for path, frame in zip(paths, footage.frames, strict=True):
        Image.fromarray(frame).save(folder / path, compress_level=1)
    return pd.DataFrame(
        {
            "path": paths,
            "time": pd.date_range(_START, periods=len(paths), freq="min"),
            "label": footage.labels.astype(int),
            "class": np.where(footage.labels, "leak", "normal"),
            "site": site,
        }
    )
