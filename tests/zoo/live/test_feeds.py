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
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import zoo
from tests import scenes
from tests.plants import make_readings
from tests.watching import count_lines, finish, start, wait_until
from zoo.cli.main import main
from zoo.data.table import concatenate_tables
from zoo.live.skips import SkipCounter
from zoo.live.sources import file, folder
from zoo.live.sources.pipe import Pipe, PipeFeed
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental.lines import LineReader

FRAME = make_readings(40).round(3).rename_axis("time")
HEADER, *ROWS = FRAME.to_csv().splitlines(keepends=True)
TEXTS = {
    "plain": FRAME.to_csv().encode(),
    "german": FRAME.rename(columns={"a": "Öl °C"})
    .to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", lineterminator="\r\n")
    .encode("cp1252"),
    "utf-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "preamble": f"Logger 7\n\n{HEADER},bar,kW,V\n{''.join(ROWS)}".encode("utf-8-sig"),
    "bare returns": FRAME.to_csv(lineterminator="\r").encode(),
    "no times": FRAME.to_csv(index=False).encode(),
    "a sensor that starts down": FRAME.assign(a=FRAME.a.mask(FRAME.index.minute < 12))
    .to_csv(na_rep="Calc Failed")
    .encode(),
    "json": FRAME.reset_index().to_json(orient="records", lines=True, date_format="iso").encode(),
    "long": FRAME.rename_axis(columns="tag").stack().rename("value").to_csv().encode(),
}


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(file, "_IDLE_SECONDS", 0)
    monkeypatch.setattr(folder, "_SETTLING_SECONDS", 0)
    monkeypatch.setattr(folder, "_SCAN_SPACING", 0)


def read_in_pieces(content, size, skips=None, **options):
    """With a new reader for every piece, as after a restart."""
    state, held, tables = None, b"", []
    for first in range(0, len(content), size):
        reader = LineReader(TableOptions(**options), None, skips or pytest.fail, "log")
        if state:
            reader.restore(state)
        held += content[first : first + size]
        used, table = reader.take(held, is_idle=first + size >= len(content))
        held, state = held[used:], json.loads(json.dumps(reader.state()))
        tables.append(table)
    return concatenate_tables([table for table in (*tables, reader.flush()) if table is not None])


@pytest.mark.parametrize("size", [61, 10_000])
@pytest.mark.parametrize("name", TEXTS)
def test_a_text_in_pieces_reads_as_the_whole_file_does(name, size):
    Path("log.txt").write_bytes(TEXTS[name])
    whole, table = zoo.read("log.txt"), read_in_pieces(TEXTS[name], size)
    assert table.names == whole.names
    np.testing.assert_array_equal(table.values, whole.values)
    assert table.times is whole.times is None or table.times.equals(whole.times)


BAD = ["rubbish\n", "2025-01-01 00:1\n", 'x",1,2,3\n', "soon,1,2,3\n", ROWS[0][:-1] + ",4,5\n"]


@given(st.dictionaries(st.integers(9, 39), st.sampled_from(BAD), max_size=4))
def test_bad_lines_are_counted_and_spoil_no_others(bad):
    text, skips = HEADER + "".join(bad.get(i, "") + r for i, r in enumerate(ROWS)), SkipCounter(len)
    np.testing.assert_array_equal(read_in_pieces(text.encode(), 700, skips).values, FRAME)
    assert skips.counts().get("bad", 0) == len(bad)


def test_decimal_commas_that_come_late_are_not_thousands():
    text = "a;b\n" + "1;2\n" * 20 + "1,5;2\n1,250;2\n"
    assert read_in_pieces(text.encode(), 6).values[-2:, 0].tolist() == [1.5, 1.25]


def test_the_hour_that_comes_twice_survives_restarts():
    times = pd.date_range("2024-10-26 22:00", periods=24, freq="15min", tz="UTC")
    local = times.tz_convert("Europe/Berlin").tz_localize(None)
    text = pd.DataFrame({"time": local, "a": 1.5}).to_csv(index=False).encode()
    assert read_in_pieces(text, 24, timezone="Europe/Berlin").times.equals(times)


def test_dates_that_read_two_ways_ask_for_the_flag():
    text = FRAME.to_csv(date_format="01/02/2025 %H:%M").encode()
    with pytest.raises(zoo.InputError, match="--dayfirst"):
        read_in_pieces(text, 500)
    assert read_in_pieces(text, 500, dayfirst=True).times[0].month == 2


class Follower:
    def __init__(self, make, restarts):
        self.make, self.restarts, self.skips, self.got = make, restarts, SkipCounter(len), []
        self.feed = self.position = None

    def drain(self, polls=8):
        if self.feed is None or self.restarts:
            self.feed = self.make()
            self.feed.open(json.loads(json.dumps(self.position)), None, self.skips)
        for _ in range(polls):
            data, self.position, _ = self.feed.poll(0)
            self.got += [] if data is None else [data]


def add(path, text):
    with Path(path).open("a") as file:
        file.write(text)


def renamed():
    Path("log.csv").rename("log.csv.1")
    add("log.csv.1", "".join(ROWS[15:20]))
    add("log.csv", HEADER + "".join(ROWS[20:]))


def copied_and_emptied():
    add("log.csv", "".join(ROWS[15:20]))
    shutil.copy("log.csv", "log-2025.csv")
    Path("log.csv").write_text("".join(ROWS[20:]))


def rotated_twice():
    Path("log.csv").rename("log.2.csv")
    add("log.1.csv", HEADER + "".join(ROWS[15:30]))
    add("log-of-another-pump.csv", HEADER + "".join(ROWS))
    add("log.csv", FRAME[30:][["c", "a", "b"]].to_csv())
    os.utime("log.2.csv", (1, 1))


def replaced():
    Path("log.csv").write_text(HEADER + "".join(ROWS[15:]))


@pytest.mark.filterwarnings("ignore:.*replaced or emptied")
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("rotate", [renamed, copied_and_emptied, rotated_twice, replaced])
def test_a_file_is_followed_through_rotation(rotate, restarts):
    follower = Follower(lambda: file.FileFeed(Path("log.csv"), TableOptions()), restarts)
    text = HEADER + "".join(ROWS[:15])
    for part in (text[:9], text[9:-4], text[-4:]):  # ends within the header, then within a number
        add("log.csv", part)
        follower.drain()
    rotate()
    follower.drain()
    np.testing.assert_array_equal(concatenate_tables(follower.got).values, FRAME)
    assert not follower.skips.counts()


def followed(name, restarts=True):
    return Follower(lambda: file.FileFeed(Path(name), TableOptions()), restarts)


def test_another_asset_s_rotated_file_is_left_alone():
    follower = followed("pump1.csv")
    add("pump1.csv", HEADER + "".join(ROWS[:20]))
    follower.drain()
    Path("pump1.csv").rename("pump1.csv.1")
    os.utime("pump1.csv.1", (1, 1))
    add("pump10.csv.1", (FRAME + 9).to_csv())
    add("pump1.csv", HEADER + "".join(ROWS[20:]))
    follower.drain()
    np.testing.assert_array_equal(concatenate_tables(follower.got).values, FRAME)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_file_that_is_rotated_before_its_first_good_row_was_read(restarts):
    follower = followed("log.csv", restarts)
    add("log.csv", HEADER + "".join(ROWS[:10]))
    follower.drain()
    Path("log.csv").rename("log.csv.1")
    os.utime("log.csv.1", (1, 1))
    add("log.csv", HEADER + ROWS[10][:24] + "\n")
    follower.drain()
    add("log.csv", "".join(ROWS[10:20]))
    Path("log.csv.1").rename("log.csv.2")
    Path("log.csv").rename("log.csv.1")
    add("log.csv", HEADER + "".join(ROWS[20:]))
    follower.drain()
    np.testing.assert_array_equal(concatenate_tables(follower.got).values, FRAME)
    assert follower.skips.counts() == {"bad": 1}


@pytest.mark.parametrize("size", [40, 10_000])
@pytest.mark.parametrize("stray", [b"logger starting\n", b'{"online": true}\n'])
def test_a_stray_first_line_does_not_settle_a_json_feed(stray, size):
    skips = SkipCounter(len)
    np.testing.assert_array_equal(read_in_pieces(stray + TEXTS["json"], size, skips).values, FRAME)
    assert skips.counts() == {"bad": 1}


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
        follower.drain(polls=2)
    content = (path := drop(4)).read_bytes()
    path.write_bytes(content[:300])
    follower.drain(polls=3)
    assert len(follower.got) == 3
    path.write_bytes(content)
    drop(5)
    follower.drain()
    assert [frame.times[0].minute for frame in follower.got] == [1, 2, 3, 4, 5]
    assert all(frame.readable.all() for frame in follower.got)


def test_a_camera_s_spoilt_frames_are_for_review():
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


def test_standard_input_is_judged_as_it_comes_and_its_silence_is_an_alarm():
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


def test_a_file_that_is_poured_into_the_pipe_is_read_whole(monkeypatch):
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(FRAME[::-1].to_csv().encode()))
    os.close(writing)
    with open(reading) as stdin:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", stdin)
        assert main(["watch", "-", "--out=out", "--noreport"]) == 0
    assert count_lines("out/scores.csv") == 41


def test_a_bad_line_in_a_poured_file_is_counted_and_so_is_a_wrong_first_year(monkeypatch):
    Path("in").write_text("".join([HEADER, "2099" + ROWS[0][4:], *ROWS[:9], BAD[-1], *ROWS[9:]]))
    with Path("in").open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert main(["watch", "-", "--out=out", "--noreport"]) == 0
    assert count_lines("out/scores.csv") == 41
    assert json.loads(Path("out/status.json").read_text())["skipped"] == {"bad": 2}


def test_a_stop_judges_the_whole_lines_that_the_pipe_has_given():
    reading, writing = os.pipe()
    os.write(writing, (HEADER + "".join(ROWS)).encode()[:-3])
    with open(reading, "rb") as stream:  # noqa: PTH123
        feed, skips = PipeFeed(pipe := Pipe(stream), TableOptions()), SkipCounter(len)
        assert pipe.read_to_end(threading.Event()) is None
        feed.open(None, None, skips)
        feed.wind_up()
        arrivals = [feed.poll(0) for _ in range(5)]
        os.close(writing)
    assert arrivals[-1].ended and skips.counts() == {"bad": 1}
    np.testing.assert_array_equal(arrivals[0].data.values, FRAME[:-1])


def test_an_unknown_scheme_does_not_repeat_its_password(capsys):
    assert main(["watch", "tcp://user:hunter2@127.0.0.1/x", "--out=out"]) == 2
    assert "hunter2" not in capsys.readouterr().err


def test_a_pipe_loses_nothing_that_came_while_it_was_sized_up():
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
