import base64
import dataclasses
import io
import re
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

import zoo
from zoo import api
from zoo.abilities import Intake
from zoo.calibration.thresholds import Thresholds
from zoo.detector import FrameVerdict
from zoo.inference import make_stream
from zoo.inference.alarm_frames import MAX_ALARM_FRAMES
from zoo.readers.events import read_events
from zoo.readers.images import from_arrays
from zoo.report import svg
from zoo.report.camera import CameraReport
from zoo.report.outputs import write_outputs
from zoo.report.page import render_page

pytestmark = pytest.mark.filterwarnings("ignore::zoo.InputWarning")
LEARNING, BLACK, FROZEN = -1, -2, -3


@dataclasses.dataclass(frozen=True)
class Brightness:
    """Scores by the brightest of 2 by 3 blocks. A negative first pixel codes another verdict."""

    explains: bool = True
    batch_type: ClassVar[type] = zoo.Frames

    @classmethod
    def paper(cls):
        return cls()

    def intake(self):
        return Intake((8, 12), scaling="none", fixed_camera=True)

    def init(self, key, example):
        return jnp.zeros(())

    def update(self, state, batch):
        return state, None

    def score(self, state, batch):
        return self.explain(state, batch)[1].score

    def explain(self, state, batch):
        heat, code = batch.images.reshape(-1, 2, 4, 3, 4).max((2, 4)), batch.images[:, 0, 0, 0]
        camera = jnp.select([code == BLACK, code == FROZEN], [1, 2], 0)
        decision = jnp.where(code == LEARNING, -2, jnp.where(camera > 0, -1, 0))
        verdict = FrameVerdict(heat.max((1, 2)), decision, camera=camera)
        shown = {"heat": heat, "expected": 0 * batch.images[..., 0]} if self.explains else {}
        return state, verdict._replace(**shown)


def make_blank_frames(days, each):
    day, step = np.divmod(np.arange(days * each), each)
    times = pd.Timestamp("2024-03-01 08:00") + pd.to_timedelta(1440 * day + step, "min")
    return np.zeros((days * each, 8, 12)), times


def render_sections(data, cuts=(), explains=True):
    model = api.start(Brightness(explains), data)
    stream = make_stream(dataclasses.replace(model, thresholds=Thresholds(0.9, 1.0)), learn=False)
    report = CameraReport(stream)
    for start, stop in zip([0, *cuts], [*cuts, len(data)], strict=True):
        report.add(data[start:stop], stream.table(data[start:stop]))
    return {section.title: section for section in report.render()}


def get_text(section):
    return section.body.striptags()


def decode_pictures(section, kind):
    found = re.findall(rf'class="{kind}[^"]*" src="data:image/png;base64,([^"]+)', section.body)
    return [np.array(Image.open(io.BytesIO(base64.b64decode(text)))) for text in found]


def test_an_alarm_shows_its_worst_frame_and_marks_its_blocks():
    frames, times = make_blank_frames(3, 20)
    frames[25:30, 5, 9], frames[27, 5, 9], frames[27, 1, 1], frames[27, 1, 5] = 2, 9, 1, 0.9
    data = from_arrays(frames, times=times)
    sections = render_sections(data)
    assert "1 alarm on 1 of 3 days" in get_text(sections["Verdict"])
    assert "2024-03-02 08:05:00 4 min 5 9" in get_text(sections["Verdict"])
    alarms = sections["What each alarm saw"]
    (frame,), (expected,) = decode_pictures(alarms, "frame"), decode_pictures(alarms, "expected")
    assert frame[5, 9] > frame[1, 1] > frame[0, 0] and not expected.any()
    assert svg.draw_outline(np.array([[1, 0, 0], [0, 0, 1]], bool)) in alarms.body
    assert render_sections(data, cuts=(26, 28, 40)) == sections


def test_an_alarm_outlasts_the_night_and_keeps_to_its_site():
    frames, times = make_blank_frames(2, 5)
    frames[:, 5, 9] = 2
    data = from_arrays([*frames, *frames], times=[*times, *times], sites=["a"] * 10 + ["b"] * 10)
    assert "2 alarms on 4 of 4 days" in get_text(render_sections(data)["Verdict"])


def test_a_camera_has_findings_and_shows_logged_events(tmp_path):
    frames, times = make_blank_frames(2, 30)
    frames[25:35, 5, 9], frames[50:54] = 2, BLACK
    data = from_arrays(frames, times=times, sites=["yard"] * 60)
    model = api.start(Brightness(True), data).with_thresholds(Thresholds(0.9, 1.0))
    events = read_events(pd.DataFrame({"start": times[[23]], "end": times[[27]]}))
    summary = write_outputs(make_stream(model, learn=False), [data], tmp_path, "yard", events)
    assert summary.findings[["asset", "kind", "summary"]].values.tolist() == [
        ["yard", "anomaly", "The images were unusual for 10 minutes within 24 hours (logged)"],
        ["yard", "black", "The camera was black for 4 minutes"],
    ]
    assert summary.metrics["median_delay_minutes"] == 2
    assert '<path data-event="logged"' in (tmp_path / "report.html").read_text()


def test_without_times_or_reasons_frames_go_by_number():
    frames, _ = make_blank_frames(1, 30)
    frames[27:, 5, 9] = 2
    sections = render_sections(from_arrays(frames), explains=False)
    assert "The last frame is still in alarm" in get_text(sections["Verdict"])
    assert "Frame 28, for 3 frames" in get_text(sections["What each alarm saw"])
    assert "Frame by frame" in sections and not decode_pictures(
        sections["What each alarm saw"], "map"
    )


@pytest.mark.parametrize(
    ("rows", "value", "phrase"),
    [
        (np.s_[:], 0, "No alarm in the 10 frames judged."),
        (np.s_[:1], 0.95, "No alarm, but 1 frame left for review."),
        (np.s_[:], LEARNING, "No verdict yet"),
        (np.s_[:4], LEARNING, "learning during 4 frames"),
        (np.s_[2:4], BLACK, "The camera was black in 2 frames, between frame 3 and frame 4."),
        (np.s_[9:], FROZEN, "The camera was frozen in 1 frame, at frame 10, and still is."),
        (np.s_[:3], np.nan, "7 frames judged, but 3 could not be read."),
    ],
)
def test_the_verdict_is_plain_when_there_is_no_alarm(rows, value, phrase):
    frames, _ = make_blank_frames(1, 10)
    frames[rows] = value
    sections = render_sections(from_arrays(frames))
    assert phrase in get_text(sections["Verdict"])
    assert ("Unreadable images" in sections) == np.isnan(value)
    assert "nan" not in sections["Frame by frame"].body


def test_a_hundred_days_stay_small_and_keep_a_spike_and_a_weak_lasting_alarm():
    frames, times = make_blank_frames(100, 200)
    frames[:, 5, 9] = np.random.default_rng(0).uniform(0, 0.5, len(frames))
    frames[50::200, 5, 9], frames[7777, 5, 9], frames[100:140, 5, 9] = 3, 500, 1.1
    sections = render_sections(from_arrays(frames, times=times))
    assert len(render_page("", list(sections.values()))) < 700_000
    assert f"Listed are {MAX_ALARM_FRAMES} of 102" in get_text(sections["Verdict"])
    assert "2024-03-01 09:40:00 39 min" in get_text(sections["Verdict"])
    lines = re.findall(r'class="score" d="([^"]+)', sections["Day by day"].body)
    tops = [min(map(int, re.findall(r" (\d+)", line))) for line in lines]
    assert len(tops) == 100 and np.argmin(tops) == 7777 // 200


def test_a_large_frame_keeps_a_thin_dark_line():
    frame = np.full((1, 600, 900), 5.0)
    frame[0, 300:302] = 0
    (shown,) = decode_pictures(render_sections(from_arrays(frame))["What each alarm saw"], "frame")
    assert shown.shape == (171, 256) and shown[85].max() < shown[0].min()


def test_names_stay_text(awkward_names):
    frames, times = make_blank_frames(1, len(awkward_names))
    data = from_arrays(frames + 2, [1] * len(frames), awkward_names, None, awkward_names, times)
    page = render_page("", list(render_sections(data).values()))
    assert "&lt;img src=x" in page and "<img src=x" not in page and "</script>" not in page


@given(arrays(float, st.integers(1, 300), elements=st.integers(0, 100)), st.integers(1, 20))
def test_a_thinned_line_keeps_both_extremes(y, pairs):
    path = svg.draw_line(np.arange(len(y)), y, 2 * pairs)
    x, heights = np.array(re.findall(r"(\d+) (\d+)", path), int).T
    assert len(x) <= 4 * pairs and (np.diff(x) > 0).all() and (y[x] == heights).all()
    assert (heights.min(), heights.max()) == (y.min(), y.max())


@given(arrays(bool, st.tuples(st.integers(1, 7), st.integers(1, 7))))
def test_an_outline_encloses_exactly_the_marked_cells(mask):
    crossings = np.zeros(np.add(mask.shape, 1), int)
    for x, top, bottom in re.findall(r"M(\d+) (\d+)V(\d+)", svg.draw_outline(mask)):
        crossings[int(top) : int(bottom), int(x)] += 1
    np.testing.assert_array_equal(crossings.cumsum(1)[:-1, :-1] % 2, mask)
