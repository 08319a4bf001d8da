"""Each step that an export repeats in 32 bits, against the host's own."""

import functools
import math

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from zoo.data import quantisation
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.data.nanoseconds import DAY, SECOND
from zoo.data.operating_days import NIGHT
from zoo.export.graph import clock, frames, pixels, precision
from zoo.export.graph.precision import DoubleFloat
from zoo.inference.frames import compute_module_medians
from zoo.readers.images.pixels import resize

seeds = st.integers(0, 2**32 - 1)
edges = st.floats(allow_nan=False) | st.floats(-4, 4) | st.sampled_from([0.0, 5e-324, -5e-324])


@given(edges, edges)
def test_thresholds_decide_as_on_the_host_right_at_the_boundary(first, second):
    thresholds = zoo.Thresholds(*sorted([first, second]))
    with np.errstate(over="ignore"):
        near = np.float32([first, second, 0.0, -0.0, math.inf, -math.inf, math.nan])
        scores = np.r_[near, np.nextafter(near, math.inf), np.nextafter(near, -math.inf)]
    cutoffs = precision.find_cutoffs(thresholds.low, thresholds.high)
    found = precision.decide(cutoffs, jax.numpy.asarray(scores), np.zeros(len(scores), np.int8))
    np.testing.assert_array_equal(found, thresholds.decide(scores))


@pytest.mark.parametrize(("centre", "spread"), [(1e9 + 0.1, 0.01), (0.1, 1e6), (-273.15, 1.0)])
def test_centring_on_a_constant_keeps_48_bits(centre, spread):
    values = centre + spread * np.random.default_rng(0).normal(size=1000)
    split = DoubleFloat.from_float64
    found = jax.jit(lambda numbers: numbers.subtract(split(centre)))(split(values))
    np.testing.assert_allclose(found, values - centre, rtol=2**-23, atol=abs(centre) * 2**-47)


_track_days = jax.jit(clock.track_operating_days, static_argnums=3)


@pytest.mark.parametrize("round_the_clock", [False, True])
@given(seeds)
def test_days_and_gaps_equal_the_hosts(round_the_clock, seed):
    rng = np.random.default_rng(seed)
    pauses = [0, 10**8, 60 * SECOND, NIGHT - 1, NIGHT, NIGHT + 1, DAY]
    steps = rng.choice(pauses, 40, p=[0.05, 0.15, 0.2, 0.25, 0.25, 0.05, 0.05])
    ticks, readable = rng.integers(4 * 10**18) + steps.cumsum(), rng.random(40) < 0.8
    data = zoo.read(np.zeros((40, 2, 2)), times=pd.to_datetime(ticks))
    data.problems[~readable] = "lost"
    host = ImagePreprocessing((2, 2), round_the_clock=round_the_clock).prepare(data)[1]
    wanted = host.batch(np.arange(len(host)), -1)
    times = clock.Time(*(part.astype(np.int32) for part in np.divmod(ticks, SECOND)))
    gaps, elapsed = _track_days(clock.init_clock(), times, readable, round_the_clock)[1]
    np.testing.assert_allclose(np.asarray(elapsed)[readable], wanted.elapsed, rtol=2e-7)
    np.testing.assert_allclose(np.asarray(gaps)[readable], wanted.gaps, atol=0.02)


@pytest.mark.parametrize("old", [(1, 1), (5, 12), (8, 31), (480, 641)])
def test_resizing_equals_the_hosts(old):
    image = np.random.default_rng(0).integers(0, 256, old).astype(np.float32)
    smooth, boxed = jax.jit(lambda x: (pixels.resize(x, 8, 12), pixels.box_resize(x, 8, 12)))(image)
    np.testing.assert_allclose(smooth, resize(image[None], 8, 12)[0], atol=2e-4)
    np.testing.assert_array_equal(boxed, quantisation.box_resize(np.uint8(image), 8, 12))


@pytest.mark.parametrize("normalisation", [(0.0, 1.0), (-3.7, 0.1), (29_000.5, 6.0)])
def test_bytes_equal_the_hosts_halfway_between_two(normalisation):
    halves = np.float32(normalisation[0] + normalisation[1] * (np.arange(-2, 258) + 0.5))
    image = np.stack([halves, np.nextafter(halves, np.inf), np.nextafter(halves, -np.inf)])
    found = jax.jit(functools.partial(pixels.to_bytes, by=normalisation))(image)
    np.testing.assert_array_equal(found, quantisation.to_bytes(image, normalisation))


_prepare_image = functools.partial(pixels.prepare_image, ImagePreprocessing((8, 8), "range"))
_scale_to_range = jax.jit(functools.partial(jax.lax.map, _prepare_image))


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
@given(seeds, st.sampled_from([0, 2, 6, 34, 102, 510, 65535]), st.sampled_from([0, 5, 32, 33]))
def test_range_scaling_and_dead_pixels_equal_the_hosts(seed, span, dead):
    rng = np.random.default_rng(seed)
    images = rng.integers(0, span + 1, (2, 8, 8)).astype(np.float32)
    images[0].flat[rng.permutation(64)[:dead]] = rng.choice([np.nan, np.inf, -3e38], dead)
    data, (found, readable) = zoo.read(images), _scale_to_range(images)
    host = ImagePreprocessing((8, 8), "range").prepare(data)[1]
    np.testing.assert_array_equal(readable, data.readable)
    np.testing.assert_array_equal(np.asarray(found)[readable], host.load(np.arange(len(host))))


@pytest.mark.parametrize(("scaling", "count"), [("site", 30), ("range", 31), ("site", 5000)])
def test_a_new_sites_normalisation_equals_the_hosts(scaling, count, quick_compiling):
    rng = np.random.default_rng(0)
    images = np.float32(rng.integers(0, 99, (count, 2, 2)) + rng.integers(0, 99, (count, 1, 1)))
    preprocessing, data = ImagePreprocessing((2, 2), scaling), zoo.read(images)
    fit = jax.jit(frames._fit_normalisation, static_argnums=2)
    small = preprocessing._resize(data, np.arange(count))
    centre, scale = fit(small, data.readable, scaling)
    np.testing.assert_allclose(
        [sum(centre), scale], preprocessing._fit_normalisation(data), rtol=1e-5
    )


_score_modules = jax.jit(frames.score_modules)


@given(seeds)
def test_a_modules_score_is_the_hosts_upper_median(seed):
    rng = np.random.default_rng(seed)
    scores = np.float32(np.where(rng.random(20) < 0.2, np.nan, rng.integers(-3, 9, 20)))
    groups = rng.integers(-2, 5, 20)
    wanted = np.where(np.isnan(scores), np.nan, compute_module_medians(scores, groups).loc[groups])
    np.testing.assert_array_equal(_score_modules(scores, groups), wanted)
