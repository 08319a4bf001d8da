import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from tests import scenes
from tests.plants import make_readings
from tests.watching import count_lines, finish, start, wait_until
from zoo.cli.main import main
from zoo.data.table import concatenate_tables
from zoo.live.skips import SkipCounter
from zoo.live.sources import file, folder
from zoo.live.sources.pipe import Pipe, PipeFeed
from zoo.readers.tables import TableOptions

FRAME = make_readings(40).round(3).rename_axis("time")
HEADER, *ROWS = FRAME.to_csv().splitlines(keepends=True)


@pytest.fixture(autouse=True)
def work_in_tmp_path_without_delays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(file, "_IDLE_SECONDS", 0)
    monkeypatch.setattr(folder, "_SETTLING_SECONDS", 0)
    monkeypatch.setattr(folder, "_SCAN_SPACING", 0)


class Follower:
    def __init__(self, make, restarts):
        self.make, self.restarts, self.skips, self.received = make, restarts, SkipCounter(len), []
        self.feed = self.position = None

    def poll(self, polls=8):
        if self.feed is None or self.restarts:
            self.feed = self.make()
            self.feed.open(json.loads(json.dumps(self.position)), None, self.skips)
        for _ in range(polls):
            data, self.position, _ = self.feed.poll(0)
            self.received += [] if data is None else [data]


def append(path, text):
    with Path(path).open("a") as file:
        file.write(text)


def rotate_by_renaming():
    Path("log.csv").rename("log.csv.1")
    append("log.csv.1", "".join(ROWS[15:20]))
    append("log.csv", HEADER + "".join(ROWS[20:]))


def rotate_by_copying():
    append("log.csv", "".join(ROWS[15:20]))
    shutil.copy("log.csv", "log-2025.csv")
    Path("log.csv").write_text("".join(ROWS[20:]))


def rotate_twice():
    Path("log.csv").rename("log.2.csv")
    append("log.1.csv", HEADER + "".join(ROWS[15:30]))
    append("log-of-another-pump.csv", HEADER + "".join(ROWS))
    append("log.csv", FRAME[30:][["c", "a", "b"]].to_csv())
    os.utime("log.2.csv", (1, 1))


def overwrite():
    Path("log.csv").write_text(HEADER + "".join(ROWS[15:]))


@pytest.mark.filterwarnings("ignore:.*replaced or emptied")
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("rotate", [rotate_by_renaming, rotate_by_copying, rotate_twice, overwrite])
def test_a_file_is_followed_through_rotation(rotate, restarts):
    follower = Follower(lambda: file.FileFeed(Path("log.csv"), TableOptions()), restarts)
    text = HEADER + "".join(ROWS[:15])
    for part in (text[:9], text[9:-4], text[-4:]):  # It is cut in the header and in a number.
        append("log.csv", part)
        follower.poll()
    rotate()
    follower.poll()
    np.testing.assert_array_equal(concatenate_tables(follower.received).values, FRAME)
    assert not follower.skips.counts()


def follow_file(name, restarts=True):
    return Follower(lambda: file.FileFeed(Path(name), TableOptions()), restarts)


def test_the_rotated_file_of_another_asset_is_left_alone():
    follower = follow_file("pump1.csv")
    append("pump1.csv", HEADER + "".join(ROWS[:20]))
    follower.poll()
    Path("pump1.csv").rename("pump1.csv.1")
    os.utime("pump1.csv.1", (1, 1))
    append("pump10.csv.1", (FRAME + 9).to_csv())
    append("pump1.csv", HEADER + "".join(ROWS[20:]))
    follower.poll()
    np.testing.assert_array_equal(concatenate_tables(follower.received).values, FRAME)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_file_that_is_rotated_before_its_first_good_row_was_read(restarts):
    follower = follow_file("log.csv", restarts)
    append("log.csv", HEADER + "".join(ROWS[:10]))
    follower.poll()
    Path("log.csv").rename("log.csv.1")
    os.utime("log.csv.1", (1, 1))
    append("log.csv", HEADER + ROWS[10][:24] + "\n")
    follower.poll()
    append("log.csv", "".join(ROWS[10:20]))
    Path("log.csv.1").rename("log.csv.2")
    Path("log.csv").rename("log.csv.1")
    append("log.csv", HEADER + "".join(ROWS[20:]))
    follower.poll()
    np.testing.assert_array_equal(concatenate_tables(follower.received).values, FRAME)
    assert follower.skips.counts() == {"bad": 1}


@pytest.mark.parametrize("restarts", [False, True])
def test_a_folder_gives_each_frame_once_and_waits_for_a_half_written_one(restarts):
    def drop(minute):
        path = Path(f"camera/cam_2025-01-01_08-{minute:02}-00.png")
        Image.fromarray(scenes.frames(1, 0.1, minute)[0]).save(path)
        return path

    Path("camera").mkdir()
    Path("camera/notes.txt").write_text("cleaned the lens")
    follower = Follower(
        lambda: folder.FolderFeed(Path("camera"), TableOptions(), "", True), restarts
    )
    for minute in (3, 1, 2):
        drop(minute)
    for _ in range(4):
        follower.poll(polls=2)
    content = (path := drop(4)).read_bytes()
    path.write_bytes(content[:300])
    follower.poll(polls=3)
    assert len(follower.received) == 3
    path.write_bytes(content)
    drop(5)
    follower.poll()
    assert [frame.times[0].minute for frame in follower.received] == [1, 2, 3, 4, 5]
    assert all(frame.readable.all() for frame in follower.received)


def test_unreadable_and_misshapen_frames_are_for_review():
    Path("camera").mkdir()
    for i, image in enumerate(scenes.frames(4)):
        Image.fromarray(image[: 20 if i == 2 else None]).save(f"camera/{i}.png")
    Path("camera/1.png").write_bytes(b"no picture")
    process = start("watch camera --follow --detector=esn --out=out")
    wait_until(lambda: count_lines("out/scores.csv") > 4, process)
    assert finish(process, signal.SIGINT) == 0
    decisions = pd.read_csv("out/scores.csv").decision.tolist()
    assert decisions == ["learning", "review", "review", "learning"]
    assert json.loads(Path("out/status.json").read_text())["skipped"] == {"bad": 2}
    assert "1.png" in Path("out/report.html").read_text()


def test_standard_input_is_scored_as_it_comes_and_its_silence_is_an_alarm():
    command = [sys.executable, "-c", "from zoo.cli.main import run; run()"]
    process = subprocess.Popen([*command, "watch", "-", "--out=out", "--silence=1s"], 0, stdin=-1)
    process.stdin.write((HEADER + "".join(ROWS[:20])).encode())
    wait_until(lambda: count_lines("out/scores.csv") > 20 and count_lines("out/alarms.csv") > 1)
    assert pd.read_csv("out/alarms.csv")[["kind", "state"]].values.tolist() == [["silence", "on"]]
    process.stdin.write("".join([ROWS[19], ROWS[3], "oops\n", *ROWS[20:]]).rstrip().encode())
    process.stdin.close()
    assert process.wait(120) == 0
    assert pd.read_csv("out/scores.csv").time.tolist() == [t.isoformat() for t in FRAME.index]
    assert pd.read_csv("out/alarms.csv").state.tolist() == ["on", "off"]
    skipped = json.loads(Path("out/status.json").read_text())["skipped"]
    assert skipped == {"bad": 1, "late": 1, "repeated": 1} and Path("out/report.html").exists()


def test_a_file_that_is_piped_in_at_once_is_read_whole(monkeypatch):
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(FRAME[::-1].to_csv().encode()))
    os.close(writing)
    with open(reading) as stdin:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", stdin)
        assert main(["watch", "-", "--out=out", "--noreport"]) == 0
    assert count_lines("out/scores.csv") == 41


def test_a_bad_line_in_a_piped_file_is_counted_and_so_is_a_wrong_first_year(monkeypatch):
    too_wide = ROWS[0][:-1] + ",4,5\n"
    Path("in").write_text("".join([HEADER, "2099" + ROWS[0][4:], *ROWS[:9], too_wide, *ROWS[9:]]))
    with Path("in").open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert main(["watch", "-", "--out=out", "--noreport"]) == 0
    assert count_lines("out/scores.csv") == 41
    assert json.loads(Path("out/status.json").read_text())["skipped"] == {"bad": 2}


def test_a_stop_scores_the_complete_lines_that_the_pipe_has_given():
    reading, writing = os.pipe()
    os.write(writing, (HEADER + "".join(ROWS)).encode()[:-3])
    with open(reading, "rb") as stream:  # noqa: PTH123
        feed, skips = PipeFeed(pipe := Pipe(stream), TableOptions()), SkipCounter(len)
        assert pipe.read_to_end(threading.Event()) is None
        feed.open(None, None, skips)
        feed.drain()
        results = [feed.poll(0) for _ in range(5)]
        os.close(writing)
    assert results[-1].has_ended and skips.counts() == {"bad": 1}
    np.testing.assert_array_equal(results[0].data.values, FRAME[:-1])


def test_an_unknown_scheme_does_not_repeat_its_password(capsys):
    assert main(["watch", "tcp://user:hunter2@127.0.0.1/x", "--out=out"]) == 2
    assert "hunter2" not in capsys.readouterr().err


def test_a_pipe_loses_nothing_that_came_during_read_to_end():
    reading, writing = os.pipe()
    os.write(writing, b"first")
    with open(reading, "rb") as stream:  # noqa: PTH123
        pipe = Pipe(stream)
        assert pipe.read_to_end(threading.Event()) is None
        os.write(writing, b" second")
        os.close(writing)
        got = b""
        while not pipe.has_ended:
            got += pipe.read(4, 1)
    assert got == b"first second"
