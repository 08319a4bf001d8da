"""Small frames for the detectors of a fixed camera, drawn unlike the simulator's."""

import numpy as np

LEARNING_FRAMES = 105


def frames(count, noise=0.0, seed=0, size=(48, 64)):
    """Returns frames of a bright bar and plate on a dark ground, with salt-and-pepper noise."""
    y, x = np.indices(size) / np.array(size)[:, None, None]
    bright = (np.abs(y - 0.5 - 0.1 * x) < 0.27) | ((x > 0.72) & (y > 0.1))
    draws = np.random.default_rng(seed).random((count, *size))
    return np.where(draws < noise, 255 * (draws < noise / 2), 40 + 160 * bright).astype(np.uint8)


def leaking(images, top=21, left=20, side=6, level=30):
    """Returns a copy of the frames with a square of one grey level in each."""
    images = images.copy()
    images[:, top : top + side, left : left + side] = level
    return images
