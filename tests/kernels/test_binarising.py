import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from kernels import binarising

median, hash_images = jax.jit(binarising.median_3x3), jax.jit(binarising.hash_images)
otsu = jax.jit(binarising.otsu)


@given(st.integers(0, 2**32), st.sampled_from([2, 256]))
def test_the_median_is_scipys(seed, levels):
    image = np.random.default_rng(seed).integers(levels, size=(16, 32), dtype=np.uint8)
    np.testing.assert_array_equal(median(image), median_filter(image, 3, mode="nearest"))


@given(st.integers(0, 2**32))
def test_otsu_leaves_the_least_variance_within_its_classes(seed):
    rng = np.random.default_rng(seed)
    pixels = rng.normal(rng.choice(rng.uniform(0, 255, 3), 2000), 12).clip(0, 255).astype(int)

    def within(level):
        return sum(p.var() * p.size for p in (pixels[pixels <= level], pixels[pixels > level]))

    split = otsu(np.bincount(pixels, minlength=256))
    midway = int(split.dark_mean + split.bright_mean) / 2 / binarising.LEVEL_SCALE
    assert within(midway) <= 1.01 * min(map(within, np.unique(pixels)[:-1]))


def test_otsu_takes_the_largest_frame_one_level_and_a_preferred_split():
    counts = np.zeros(256, int)
    counts[255] = binarising.MAX_PIXELS
    assert tuple(otsu(counts)) == (0, 255 * 64, 255 * 64)
    counts[[0, 120, 255]] = 100
    assert otsu(counts).dark_pixels == 200
    assert otsu(counts, 90, 110).dark_pixels == 100


@given(st.integers(0, 511), st.integers(1, 255))
def test_any_change_of_one_pixel_changes_the_fingerprint(index, level):
    images = np.zeros((2, 16, 32), np.uint8)
    images[1].flat[index] = level
    assert len(set(hash_images(images).tolist())) == 2
