import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.data.image_preprocessing import ImagePreprocessing
from zoo.inference.frames import is_scored_by_module

CAMERA = zoo.Intake(fixed_camera=True)


def make_frames(count, start="2025-01-01 08:00", step="10min", broken=(), **columns):
    images = np.random.default_rng(0).normal(size=(count, 8, 8))
    images[list(broken)] = np.nan
    return zoo.read(images, times=pd.date_range(start, periods=count, freq=step), **columns)


def prepare_batch(preprocessing, data):
    following, images = preprocessing.prepare(data)
    return following, images.batch(np.arange(len(images)), -1)


@pytest.mark.filterwarnings("ignore::zoo.InputWarning")
def test_unreadable_frames_at_dawn_keep_the_clock_and_are_no_context():
    yesterday, today = make_frames(5), make_frames(5, "2025-01-02 08:00", broken=[0, 1])
    evening = ImagePreprocessing.start(CAMERA, yesterday).prepare(yesterday)[0]
    dawn = evening.prepare(today[:2])[0]
    for batch in (prepare_batch(evening, today)[1], prepare_batch(dawn, today[2:])[1]):
        np.testing.assert_array_equal(batch.elapsed, [1200, 1800, 2400])
        np.testing.assert_array_equal(batch.gaps, [np.nan, 600, 600])


def test_a_frame_that_is_sent_again_does_not_restart_the_day():
    day = make_frames(9)
    noon = ImagePreprocessing.start(CAMERA, day).prepare(day[:6])[0]
    with pytest.warns(zoo.InputWarning, match="older than the last"):
        batch = prepare_batch(noon, day[4:])[1]
    np.testing.assert_array_equal(batch.elapsed, 600 * np.arange(4, 9))


def test_a_camera_that_runs_round_the_clock_keeps_its_hours_whenever_a_file_begins():
    started = ImagePreprocessing.start(CAMERA, make_frames(30, step="h"))
    batch = prepare_batch(started, make_frames(3, "2025-03-01 22:30", "h"))[1]
    np.testing.assert_array_equal(batch.elapsed / 3600, [22.5, 23.5, 0.5])


def test_a_site_that_resumes_after_another_is_warned_of_and_has_no_context():
    data = make_frames(3, sites=list("aba"))
    later = ImagePreprocessing.start(CAMERA, data).prepare(data[:2])[0]
    with pytest.warns(zoo.InputWarning, match="'a' goes on without its context"):
        assert np.isnan(prepare_batch(later, data[2:])[1].gaps[0])


@pytest.mark.parametrize(("sites", "level"), [(None, 15), ("A", 15), ("B", 0)])
def test_only_a_new_site_is_standardised_by_itself(sites, level):
    images = np.random.default_rng(0).normal(size=(40, 8, 8))
    started = ImagePreprocessing.start(zoo.Intake(scaling="site"), zoo.read(images, sites="A"))
    batch = prepare_batch(started, zoo.read(images + 15, sites=sites))[1]
    assert batch.images.mean() == pytest.approx(level, abs=0.5)


def test_the_days_of_a_detector_with_context_are_never_taken_for_modules():
    anywhere = ImagePreprocessing((8, 8))
    assert is_scored_by_module(zoo.ConvLSTM(context=0, fixed_camera=False), anywhere)
    assert not is_scored_by_module(zoo.ConvLSTM(fixed_camera=False), anywhere)
