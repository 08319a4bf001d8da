import base64
import io

import numpy as np
import pytest
from PIL import Image

from zoo.report.pictures import picture


def draw_rgb(*args, **options):
    head, content = picture(*args, **options).split(",")
    assert head == "data:image/png;base64"
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(content))).convert("RGB"))


def test_hotter_is_brighter_whatever_the_unit():
    ramp = np.arange(64)[None]
    assert (np.diff(draw_rgb(ramp)[0] @ [0.3, 0.59, 0.11]) > 0).all()
    np.testing.assert_array_equal(draw_rgb(ramp), draw_rgb((30_000 + 10 * ramp).astype(np.uint16)))


def test_fixed_range_clips_and_gives_a_value_one_colour():
    ends = draw_rgb(np.array([[0, 5, 10]]))
    np.testing.assert_array_equal(draw_rgb(np.array([[-7, 5, 99]]), 0, 10), ends)
    np.testing.assert_array_equal(draw_rgb(np.array([[5]]), 0, 10)[0, 0], ends[0, 1])


@pytest.mark.filterwarnings("error")
def test_missing_pixels_are_grey_and_a_flat_image_is_dark():
    image = draw_rgb(np.array([[np.nan, np.inf, 3.0, 3.0]]))
    assert (image[0, :2] == 128).all() and image[0, 2:].max() < 10
    assert (draw_rgb(np.full((2, 2), np.nan)) == 128).all()


def test_shrinking_keeps_one_hot_pixel():
    image = np.zeros((513, 640))
    image[512, 320] = 1
    small = draw_rgb(image)
    assert small.shape == (103, 128, 3)
    assert np.argwhere(small[..., 0] > 240).tolist() == [[102, 64]]
