"""Programs written against a release, and the files that it left, must work as they did."""

import functools
import gzip
import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from tests.fixtures import interface, runs
from zoo.training import loop

pytestmark = pytest.mark.filterwarnings("ignore::zoo.InputWarning")

_RTOL = 2e-3
_TRAINED_RTOL = 5e-2  # gradient steps amplify another CPU's rounding


@functools.cache
def read_record(name):
    content = (runs.RELEASE / name).read_bytes()
    return json.loads(gzip.decompress(content) if name.endswith(".gz") else content)


def list_recorded(prefix):
    return sorted(
        p.name.split(".")[0].removeprefix(prefix) for p in runs.RELEASE.glob(f"{prefix}*")
    )


def assert_same_table(found, expected, rtol=_RTOL):
    assert list(found) == list(expected) and len(found) == len(expected)
    for name, column in expected.items():
        if column.dtype.kind != "f":
            assert found[name].fillna("").tolist() == column.fillna("").tolist(), name
            continue
        # Against the column's own variation, since a limit at 1e9 would pass any relative test.
        origin = column.median() if name.endswith((".low", ".high")) else 0
        usual = np.nan_to_num((column[column != origin] - origin).abs().median())
        np.testing.assert_allclose(
            found[name] - origin, column - origin, rtol, rtol * usual + 1e-6, err_msg=name
        )


@pytest.fixture
def repeat(tmp_path, monkeypatch, quick_compiling):
    """Repeats a recorded run, and compares each file that the release wrote."""
    monkeypatch.chdir(tmp_path)

    def repeat_run(name, go_on, rtol=_RTOL):
        runs.unpack(name)
        go_on()
        paths = sorted(Path("expected").rglob("*.csv"))
        assert paths
        for path in paths:
            expected, found = pd.read_csv(path), pd.read_csv(path.relative_to("expected"))
            if path.name == "ranking.csv":  # the release counted episodes without --on_delay
                expected = expected.drop(columns="episodes", errors="ignore")
            if path.name in ("plain.csv", "live.csv", "ranking.csv"):  # these may gain columns
                found = found[list(expected)]
            assert_same_table(found, expected, rtol)

    return repeat_run


@pytest.mark.xdist_group("release")
class TestWatches:
    def test_a_stopped_watch_goes_on(self, repeat):
        repeat("stopped_watch", runs.go_on_watching)

    def test_a_killed_watch_recovers_rows_that_only_its_journal_has(self, repeat):
        repeat("killed_watch", runs.go_on_following)

    @pytest.mark.slow
    def test_a_killed_fleet_goes_on_from_its_place_in_the_file(self, repeat):
        repeat("killed_fleet", runs.go_on_following)

    @pytest.mark.slow
    @pytest.mark.parametrize("name", ["duration_window", "stopped_paper_watch"])
    def test_a_watch_with_other_settings_goes_on(self, repeat, name):
        repeat(name, runs.go_on_watching)

    def test_the_paper_preset_learns_as_it_did(self, repeat):
        repeat("paper_preset", runs.start_paper_preset)

    @pytest.mark.slow
    def test_the_export_of_a_stopped_watch_scores_as_it_did(self, repeat):
        repeat("stopped_watch_export", runs.export_watched_model)


def test_the_float_esn_scores_as_it_did(repeat):
    repeat("float_esn", runs.watch_float_esn)


@pytest.mark.slow
def test_an_unfinished_fit_takes_only_the_steps_that_are_left(repeat, monkeypatch):
    step, steps = loop._step, []
    monkeypatch.setattr(loop, "_step", lambda *given: steps.append(1) or step(*given))
    repeat("unfinished_fit", runs.resume_fit, _TRAINED_RTOL)
    assert len(steps) == 60 - 45


@pytest.mark.slow
@pytest.mark.parametrize("name", list_recorded("saved_"))
def test_a_saved_model_gives_the_same_scores_alarms_and_export(repeat, name):
    repeat(f"saved_{name}", lambda: runs.watch_saved_model(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", list_recorded("seeded_"))
def test_a_seeded_fit_gives_the_same_scores(repeat, name):
    is_trained = isinstance(zoo.make_detector(name), zoo.Trainable)
    if is_trained and not os.environ.get("ZOO_TEST_RETRAINING"):
        pytest.skip("training the networks again takes minutes: set ZOO_TEST_RETRAINING=1")
    repeat(f"seeded_{name}", lambda: runs.fit_seeded(name), _TRAINED_RTOL if is_trained else _RTOL)


@pytest.mark.skipif(not shutil.which("gcc"), reason="no gcc on PATH")
def test_a_program_built_on_the_c_export_scores_as_it_did(repeat):
    repeat("c_export", runs.call_c_export)


def test_a_changed_score_or_decision_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs.unpack("stopped_watch")
    table = pd.read_csv("expected/out/scores.csv")
    for name, column in (("score", 1.01 * table.score), ("decision", "normal")):
        with pytest.raises(AssertionError, match=name):
            assert_same_table(table.assign(**{name: column}), table)


def test_no_recorded_file_names_a_temporary_or_home_folder():
    for path in runs.RELEASE.glob("*.tar.xz"):
        with tarfile.open(path) as archive:
            content = b"".join(archive.extractfile(member).read() for member in archive)
        assert b"/tmp/" not in content and b"/home/" not in content, path


def test_every_public_name_takes_the_calls_that_it_took():
    now = json.loads(json.dumps(interface.describe_names()))
    for name, old in read_record("names.json").items():
        assert name in now
        if isinstance(old, list):
            # A detector's defaults are its best known settings, and may improve.
            is_detector = hasattr(getattr(zoo, name, None), "paper")
            assert not interface.find_breaks(old, now[name], not is_detector), name
        elif old is not None:
            assert now[name] == old, name


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, new=0, *, c=2, other=0: 0, False),
        (lambda a, b=1, c=2: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, new: 0, True),
    ],
)
def test_only_additions_to_a_signature_pass(changed, breaks):
    old = interface.list_parameters(lambda a, b=1, *, c=2: 0)
    assert bool(interface.find_breaks(old, interface.list_parameters(changed))) == breaks


def test_every_flag_keeps_its_type_and_default():
    old, now = read_record("flags.json"), interface.describe_flags()
    assert {name: now.get(name) for name in old} == old


@pytest.mark.parametrize("case", read_record("settings.json"))
def test_settings_keep_their_order_and_the_paper_s_their_values(case):
    old = read_record("settings.json")[case]
    now = json.loads(json.dumps(interface.describe_settings(*case.split())))
    assert list(now)[: len(old)] == list(old)
    if case.endswith("paper"):
        assert {name: now[name] for name in old} == old


@pytest.mark.slow
@pytest.mark.parametrize("case", read_record("state_keys.json.gz"))
def test_states_keep_their_checkpoint_keys_and_the_paper_s_their_shapes(case):
    old, now = read_record("state_keys.json.gz")[case], interface.describe_state(*case.split())
    assert not set(old) - set(now)
    if case.endswith("paper"):
        assert {key: now[key] for key in old} == old
