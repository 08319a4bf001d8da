import subprocess
import sys

import numpy as np
import pytest

import zoo
from tests.plants import make_readings


@pytest.fixture(scope="module")
def model():
    return zoo.fit(zoo.AID(), make_readings(500))


def test_the_table_has_the_promised_columns(model):
    table = zoo.score(model, make_readings(3).assign(label=[0, 1, 0]))
    assert list(table) == [
        *["time", "score", "decision", "label", "root_cause", "change_point", "sampling_anomaly"],
        *(f"{name}.{side}" for name in "abc" for side in ("low", "high")),
    ]


def test_columns_are_matched_by_name_and_an_array_by_position(model):
    frame = make_readings(50, seed=1)
    table = zoo.score(model, frame)
    assert zoo.score(model, frame[["c", "a", "b"]]).equals(table)
    assert zoo.score(model, frame.to_numpy()).score.equals(table.score)
    with pytest.warns(zoo.InputWarning, match="not fitted on 'd'"):
        assert zoo.score(model, frame.assign(d=1.5)).equals(table)
    with pytest.raises(zoo.InputError, match="lacks 'b'"):
        zoo.score(model, frame.rename(columns={"b": "B2"}))


def test_watching_leaves_the_given_model_as_it_was(model):
    frame = make_readings(900)[500:]
    before = zoo.score(model, frame)
    later = zoo.watch(model, frame)[0]
    assert zoo.score(model, frame).equals(before)
    assert not np.allclose(zoo.score(later, frame).score, before.score)


def test_warnings_for_too_little_data_and_for_going_back_in_time(model):
    with pytest.warns(zoo.InputWarning, match="still learning"):
        zoo.fit(zoo.AID(), make_readings(50))
    with pytest.warns(zoo.InputWarning, match="starts before"):
        zoo.watch(model, make_readings(5))


def test_settings_come_from_text():
    settings = {"window": "7d", "grace": "100", "marginal": "false", "adaptation": "none"}
    expected = zoo.AID.paper(window="7d", grace=100, marginal=False, adaptation=None)
    assert zoo.make_detector("aid", "paper", settings) == expected


def test_importing_is_light_and_changes_no_jax_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
from zoo import AID, NBM, fit, load, read, scan, score, watch
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"orbax", "distrax", "flax", "sklearn", "bokeh"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(zoo.InputWarning, match="still learning") as caught:
        zoo.fit(zoo.AID(), np.random.default_rng(0).normal(size=(50, 2)))
    assert caught[0].filename == __file__
