"""Judges each sample of SOURCE, then learns from it. Writes scores.csv, alarms.csv and a report.

SOURCE is a file or a folder, - for standard input, mqtt://HOST/TOPIC or opc.tcp://HOST:PORT.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import socket
import stat
import sys
import threading
from pathlib import Path
from typing import Any

from absl import flags

import zoo
from experiments.cli import agreement, connections, shared
from experiments.cli.stopping import stopping
from zoo import api, locking, saving
from zoo.data.images import holds_images
from zoo.data.tables import TableOptions, open_table
from zoo.data.tables.sources import STANDARD_INPUT
from zoo.detectors.aid.spans import Span
from zoo.live.alarms import Delays
from zoo.live.endless import watch_feed
from zoo.live.ends import Feed
from zoo.live.finite import watch_to_the_end
from zoo.live.following import FileFeed
from zoo.live.frames import FolderFeed
from zoo.live.piped import NAME, Pipe, PipeFeed
from zoo.live.skips import Skips
from zoo.live.watcher import Setup, Watcher
from zoo.outputs import Outcome
from zoo.report.episodes import MAX_QUIET_ROWS

ARGUMENT = "SOURCE"


def define(values: flags.FlagValues) -> None:
    def text(name: str, default: str | None, purpose: str) -> None:
        flags.DEFINE_string(name, default, purpose, flag_values=values)

    shared.define_outputs(values)
    text("model", None, "A folder that keeps state between runs, and through a crash.")
    shared.define_detector(values)
    purpose = "Wait for more: of a growing file, or in a folder of frames."
    flags.DEFINE_bool("follow", None, purpose, flag_values=values)
    text("on_delay", "1", "Anomalous samples in a row, or a duration, for an alarm to begin.")
    text("off_delay", str(MAX_QUIET_ROWS + 1), "Normal ones, or a duration, for it to end.")
    text(
        "silence", None, "Alarm after this much quiet, as 5min, or never. Unset, by the pace."
    )
    text("checkpoint_every", "30s", "How often the model is saved.")
    connections.define(values)
    shared.define_reading(values)


def run(values: flags.FlagValues, source: shared.Source) -> None:
    out = shared.folder_flag(values, "out")
    folder = shared.folder_flag(values, "model") if values.model else None
    if folder:
        saving.check_target(folder)
        if not saving.holds_model(folder) and out.resolve().is_relative_to(folder.resolve()):
            raise zoo.InputError(f"--out={out} lies in --model={folder}: give it its own folder")
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(stopping())
        if folder:
            stack.enter_context(locking.writing(folder))
        _watch(values, source, out, folder, stop, stack)


def _watch(
    values: flags.FlagValues,
    source: Any,
    out: Path,
    folder: Path | None,
    stop: threading.Event,
    stack: contextlib.ExitStack,
) -> None:
    saved = zoo.load(folder) if folder and saving.holds_model(folder) else None
    ledger = (saving.ledger_of(folder) if folder else None) or {}
    if folder and saved:
        agreement.check(values, saved, ledger.get("seed"), folder)
    detector = saved.detector if saved else api.check_online(shared.chosen_detector(values))
    options, silence = shared.reading_options(values), _silence(values)
    publishers = connections.publishers_for(values, source)
    session = _session(folder, source, ledger) if folder else None
    setup = Setup(
        out=out,
        folder=folder,
        begin=functools.partial(shared.new_model, values, detector),
        delays=Delays(_delay(values, "on_delay"), _delay(values, "off_delay")),
        checkpoint_seconds=_seconds(values, "checkpoint_every"),
        options=options,
        unit=values.unit or "",
        notes={"seed": ledger.get("seed") if saved else values.seed, "session": session},
    )
    title = source if connections.is_address(source) else shared.title_of(values, source)
    feed, source = _feed(values, source, options, detector, session and session["id"], stop)
    if feed is None and values.silence:
        raise flags.Error("--silence is for a source that goes on: add --follow")
    chunks = None if feed else _passes(values, source, options, stack)
    skips = Skips(lambda line: shared.say(f"zoo: {line}"))
    for publisher in publishers:
        publisher.open(skips)
        stack.callback(publisher.close)
    setup = dataclasses.replace(setup, title=title if values.report else None)
    watcher = Watcher(setup, saved, publishers, is_live=feed is not None)
    if feed:
        outcome = watch_feed(watcher, feed, skips, silence, stop, shared.say)
    else:
        assert chunks is not None
        outcome = watch_to_the_end(watcher, chunks, stop)
    _sum_up(values, outcome, skips, stop.is_set())


def _feed(
    values: flags.FlagValues,
    source: Any,
    options: TableOptions,
    detector: zoo.Detector,
    session: str | None,
    stop: threading.Event,
) -> tuple[Feed | None, Any]:
    """The feed of a source that goes on; else None, and what to read it from."""
    if connections.is_address(source):
        return connections.feed_for(values, source, options, session), source
    if source == STANDARD_INPUT and (values.follow or (values.follow is None and _is_pipe())):
        pipe = Pipe(sys.stdin.buffer)
        if not values.follow and (whole := pipe.whole(stop)):
            return None, _Named(whole)
        return PipeFeed(pipe, options), source
    if not values.follow:
        return None, source
    if not isinstance(source, str):
        raise flags.Error("--follow takes one file or folder")
    path = Path(source).expanduser()
    if detector.batch_type is not zoo.Frames and not path.is_dir():
        return FileFeed(path, options), source
    if detector.batch_type is not zoo.Frames or not path.is_dir():
        raise zoo.InputError(
            f"{source}: --follow takes a file of signals, or a folder of frames with a detector "
            "of images, such as --detector=esn"
        )
    needs_times = isinstance(detector, zoo.Timed) and bool(detector.why_times_are_needed())
    return FolderFeed(path, options, values.unit or "", needs_times), source


def _is_pipe() -> bool:
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode
    except (OSError, AttributeError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


class _Named(io.BufferedReader):
    """What a pipe gave, under its name in messages."""

    name = NAME


def _passes(
    values: flags.FlagValues, source: Any, options: TableOptions, stack: contextlib.ExitStack
) -> Any:
    """Reads `source`, and gives what starts a pass over its chunks."""
    if holds_images(source, options):
        images = shared.read_whole(values, source)
        return lambda: [images]
    if values.unit:
        raise flags.Error("--unit is for images, and this is a table of signals")
    table = stack.enter_context(open_table(source, options))
    return lambda: shared.counted(table)


def _session(folder: Path, source: Any, ledger: dict[str, Any]) -> dict[str, str]:
    """What a broker knows this watch by. A copy of the model elsewhere is another watch."""
    place = hashlib.sha256(ascii((str(folder.resolve()), source)).encode()).hexdigest()
    if (known := ledger.get("session")) and known["place"] == place:
        return known
    name = hashlib.sha256(ascii((place, socket.gethostname())).encode()).hexdigest()[:16]
    return {"place": place, "id": name}


def _delay(values: flags.FlagValues, name: str) -> Span:
    text = str(values[name].value)
    if text.rstrip("smin") == "0":
        return Span(1)
    return Span.parse(f"--{name}", int(text) if text.isdecimal() else text)


def _seconds(values: flags.FlagValues, name: str) -> float:
    text = str(values[name].value)
    try:
        span = Span.parse(name, text + "s" * text[-1:].isdecimal())
    except zoo.InputError:
        raise flags.Error(f"--{name}={text} is no duration such as 90s, 15min or 3h") from None
    return span.length / (span.ticks_per_second or 1)


def _silence(values: flags.FlagValues) -> float | None:
    if values.silence is None:
        return None
    return float("inf") if values.silence == "never" else _seconds(values, "silence")


def _sum_up(values: flags.FlagValues, outcome: Outcome | None, skips: Skips, stopped: bool) -> None:
    if counts := skips.counts():
        shared.say("skipped " + ", ".join(f"{count:,} {kind}" for kind, count in counts.items()))
    if outcome:
        shared.sum_up(values, outcome)
    elif not stopped:
        shared.say(f"nothing new for {Path(values.out) / 'scores.csv'}")
    if stopped:
        shared.say("stopped" + "; the same command goes on from here" * bool(values.model))
