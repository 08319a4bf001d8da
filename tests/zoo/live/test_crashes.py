import contextlib
import itertools
import json
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import zoo
from tests import scenes
from tests.plants import make_readings
from tests.watching import count_lines, file_size, finish, start, wait_until
from zoo.cli.main import main
from zoo.live.journal import Journal, diff_position, patch_position
from zoo.live.watcher import WatchConfig, Watcher
from zoo.utils import locking


@pytest.fixture(autouse=True)
def work_in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(line.split())


def make_plant(rows):
    frame = make_readings(rows).round(3)
    frame["label"] = (np.arange(rows) % 700 > 680).astype(int)
    frame["b"] += 4 * frame["label"]
    return frame.rename_axis("time")


def assert_same(out, expected, names=("scores.csv", "alarms.csv")):
    for name in names:
        assert Path(out, name).read_bytes() == Path(expected, name).read_bytes(), name


def list_checkpoints():
    return set(Path("m").glob("state-*"))


def kill_at_random(process, rng, in_checkpoint):
    """Kills the watch, and returns whether that interrupted a checkpoint."""
    before, written = list_checkpoints(), file_size("out/scores.csv")
    if in_checkpoint:
        wait_until(lambda: list_checkpoints() - before, process)
        time.sleep(rng.uniform(0, 0.02))
    elif rng.random() < 0.8:
        wait_until(lambda: file_size("out/scores.csv") > written, process)
        time.sleep(rng.uniform(0, 0.3))
    else:
        time.sleep(rng.uniform(0, 1))
    process.kill()
    assert finish(process) in (0, -signal.SIGKILL), Path("stderr.txt").read_text()
    return len(list_checkpoints()) > 1


@pytest.mark.slow
def test_a_file_survives_kills_at_random_moments():
    make_plant(330_000).to_csv("pump.csv")
    assert run("watch pump.csv --out=whole") == 0
    line, rng = (
        "watch pump.csv --out=out --model=m --checkpoint_every=1ms",
        np.random.default_rng(0),
    )
    torn = [kill_at_random(start(line), rng, in_checkpoint=i % 2) for i in range(8)]
    assert any(torn)
    for _ in range(2):  # The second run stands for a kill that comes after all is done.
        assert run(line) == 0
        assert_same("out", "whole", ("scores.csv", "alarms.csv", "metrics.json"))
        assert "330,000" in Path("out/report.html").read_text()
    more = make_readings(50, seed=1)
    watched = zoo.watch(zoo.AID(), "pump.csv")[0]
    assert zoo.score(zoo.load("m"), more).equals(zoo.score(watched, more))


def test_a_followed_file_survives_kills_and_rotation():
    frame, rng = make_plant(4000), np.random.default_rng(1)
    frame.to_csv("all.csv")
    assert run("watch all.csv --out=whole --noreport") == 0
    header, *rows = Path("all.csv").read_text().splitlines(keepends=True)
    Path("log.csv").write_text(header + "".join(rows[:100]))
    hurry = threading.Event()

    def write():
        for first in range(100, len(rows), 3):
            text = "".join(rows[first : first + 3])
            if first % 900 == 100 and first > 100:
                Path("log.csv").rename(f"log.csv.{first}")
                text = header + text
            for part in (text[:-9], text[-9:]):
                with Path("log.csv").open("a") as file:
                    file.write(part)
                time.sleep(0.002 if hurry.is_set() else 0.01)

    line = "watch log.csv --follow --out=out --model=m --checkpoint_every=0.3s --noreport"
    process, writer = start(line + " --silence=never"), threading.Thread(target=write)
    wait_until(lambda: count_lines("out/scores.csv") > 100, process)
    writer.start()
    for i in range(10):
        if writer.is_alive():
            kill_at_random(process, rng, in_checkpoint=i % 3 == 1)
            process = start(line + " --silence=never")
    hurry.set()
    writer.join()
    wait_until(lambda: "watching" in Path("stderr.txt").read_text(), process)
    wait_until(lambda: count_lines("out/scores.csv") > len(rows), process)
    assert finish(process, signal.SIGTERM) == 0
    assert_same("out", "whole")


@pytest.mark.slow
def test_a_followed_fleet_survives_kills_and_remembers_its_column():
    parts = [make_plant(900)[late:].assign(pump=name) for name, late in (("007", 0), ("7", 450))]
    fleet, rng = pd.concat(parts).sort_index(kind="stable"), np.random.default_rng(3)
    fleet.to_csv("all.csv")
    assert run("watch all.csv --asset_column=pump --out=whole") == 0
    line = "watch log.csv --follow --out=out --model=m --checkpoint_every=0.3s --silence=never"
    for rows, flag in ((300, " --asset_column=pump"), (800, ""), (len(fleet), "")):
        with Path("log.csv").open("a") as file:
            written = max(count_lines("log.csv") - 1, 0)
            fleet[written:rows].to_csv(file, header=not written)
        process = start(line + flag)
        wait_until(lambda: count_lines("out/scores.csv") > rows, process)  # noqa: B023
        time.sleep(rng.uniform(0, 0.4))
        assert finish(process, signal.SIGTERM if rows == len(fleet) else signal.SIGKILL) <= 0
    assert_same("out", "whole")
    assert zoo.load("m").assets == ("007", "7") and "007" in Path("out/ranking.csv").read_text()


@pytest.mark.slow
def test_a_folder_of_frames_survives_kills():
    images = np.concatenate([scenes.frames(130, 0.01), scenes.leaking(scenes.frames(20, 0.01, 1))])
    Path("camera").mkdir()
    for i, image in enumerate(images):
        Image.fromarray(image).save(f"camera/frame{i}.png")
    line = "watch camera --follow --detector=esn --out=out --model=m --checkpoint_every=0.4s"
    rng = np.random.default_rng(2)
    for _ in range(3):
        process, written = start(line), count_lines("out/scores.csv")
        wait_until(
            lambda n=written: count_lines("out/scores.csv") > min(n + rng.integers(20, 40), 120),
            process,
        )
        finish(process, signal.SIGKILL)
    process = start(line)
    wait_until(lambda: count_lines("out/scores.csv") > len(images), process)
    assert finish(process, signal.SIGTERM) == 0
    table, expected = pd.read_csv("out/scores.csv"), zoo.watch(zoo.ESN(), "camera")[1]
    assert table.path.tolist() == expected.path.tolist()
    assert table.decision.tolist() == expected.decision.tolist()
    np.testing.assert_allclose(table.score, expected.score, rtol=1e-6)
    assert pd.read_csv("out/alarms.csv").row.tolist() == [131]


def test_sigterm_saves_and_a_second_writer_is_refused(capsys):
    make_plant(900).to_csv("pump.csv")
    process = start("watch pump.csv --follow --out=out --model=m --checkpoint_every=1h --noreport")
    wait_until(lambda: count_lines("out/scores.csv") > 900, process)
    for line in ("watch pump.csv --out=other --model=m", "fit pump.csv --model=m"):
        assert run(line) == 2 and "another process" in capsys.readouterr().err
    assert finish(process, signal.SIGTERM) == 0
    more = make_readings(50, seed=1)
    watched = zoo.watch(zoo.AID(), "pump.csv")[0]
    assert zoo.score(zoo.load("m"), more).equals(zoo.score(watched, more))
    assert json.loads(Path("out/status.json").read_text())["samples"] == 900


@pytest.mark.parametrize("max_bytes", [2000, 150_000])  # The model fails, or scores.csv does.
def test_a_full_disk_leaves_the_last_good_model(max_bytes):
    frame = make_plant(2000)
    frame.to_csv("all.csv")
    frame[:10].to_csv("pump.csv")
    assert run("watch all.csv --out=whole --noreport") == 0
    assert run("watch pump.csv --out=out --model=m --noreport") == 0
    frame.to_csv("pump.csv")
    process = start("watch pump.csv --follow --out=out --model=m --noreport", max_bytes)
    assert finish(process) == 2
    message = Path("stderr.txt").read_text()
    assert "File too large" in message and "Traceback" not in message
    assert zoo.load("m").preprocessing.last_time == frame.index[9].value
    assert run("watch pump.csv --out=out --model=m --noreport") == 0
    assert_same("out", "whole")


def test_overlapping_exports_give_every_row_once(capsys):
    frame = make_plant(900)
    frame.to_csv("all.csv")
    assert run("watch all.csv --out=whole --noreport") == 0
    for rows in (slice(300), slice(500), slice(400, 900)):
        frame[rows].to_csv("today.csv")
        assert run("watch today.csv --out=out --model=m --noreport") == 0
    assert "100 samples are left out" in capsys.readouterr().err
    assert_same("out", "whole")


def test_calibrating_keeps_the_position_of_the_watch(capsys):
    make_plant(900).to_csv("pump.csv")
    assert run("watch pump.csv --out=out --model=m --noreport") == 0
    assert run("calibrate out/scores.csv --risk=fpr:0.1 --model=m") == 0
    assert run("watch pump.csv --out=out --model=m --noreport") == 0
    assert "nothing new" in capsys.readouterr().err and count_lines("out/scores.csv") == 901


def test_a_file_with_new_columns_keeps_the_earlier_scores():
    frame = make_plant(600)
    frame[:300].drop(columns="label").to_csv("first.csv")
    frame[300:].to_csv("second.csv")
    for name in ("first", "second"):
        assert run(f"watch {name}.csv --out=out --model=m --noreport") == 0
    assert count_lines("out/scores.1.csv") == 301 and "label" in pd.read_csv("out/scores.csv")


def test_a_resumed_fleet_ranks_all_its_rows_and_keeps_its_column(capsys):
    fleet = pd.concat([make_plant(900).assign(pump=name) for name in "xy"]).sort_index(
        kind="stable"
    )
    for rows in (1500, 1800, 1800):
        fleet[:rows].to_csv("fleet.csv")
        assert run("watch fleet.csv --asset_column=pump --out=out --model=m --noreport") == 0
    assert run("watch fleet.csv --asset_column=pump --out=whole --noreport") == 0
    assert_same("out", "whole", ("scores.csv", "alarms.csv", "ranking.csv"))
    for flags, named in (("--asset_column=a", "pump"), ("--follow --signals=a,b", "'c'")):
        assert run(f"watch fleet.csv --out=out --model=m {flags}") == 2
        assert named in capsys.readouterr().err.splitlines()[-1]


def test_files_of_another_run_are_not_resumed_though_they_begin_alike():
    make_plant(50).to_csv("quiet.csv")
    make_plant(900).to_csv("pump.csv")
    assert run("watch quiet.csv --out=out --model=m --noreport") == 0
    assert run("watch pump.csv --out=other --noreport") == 0
    alarms, scores = (Path(f"other/{name}.csv").read_text() for name in ("alarms", "scores"))
    assert scores.startswith(Path("out/scores.csv").read_text())
    Watcher(
        WatchConfig(Path("other"), Path("m"), None, None), zoo.load("m"), [], True
    ).alarms.mark()
    assert Path("other/alarms.1.csv").read_text() == alarms and alarms.count("\n") > 1
    assert Path("other/scores.csv").read_text() == scores


def test_another_seed_is_refused(capsys):
    make_plant(50).to_csv("pump.csv")
    assert run("watch pump.csv --out=out --model=m --noreport --seed=1") == 0
    assert run("watch pump.csv --out=out --model=m --noreport --seed=2") == 2
    assert "seed=1" in capsys.readouterr().err


def test_a_journal_that_is_torn_anywhere_replays_its_intact_entries():
    positions = [None, {"a": 1, "b": [1]}, {"a": 2, "b": [1]}, {"c": "é\n"}, None, 7]
    whole = Journal(Path("whole"))
    for old, new in itertools.pairwise(positions):
        whole.write(diff_position(old, new))
    content = whole.path.read_bytes()
    for length in range(len(content) + 1):
        Path("torn").write_bytes(content[:length] + b"\0" * (length % 3))
        position, count = None, content[:length].count(b"\n")
        for entry in Journal(Path("torn")).replay():
            position = patch_position(position, entry)
        assert position == positions[count] and count_lines("torn") == count


def test_a_lock_leaves_no_folder_if_nothing_was_written():
    with contextlib.suppress(KeyError), locking.lock_model_folder(Path("deep/m")):
        raise KeyError
    assert not list(Path().iterdir())
