"""Judges each sample of SOURCE, then learns from it. Writes scores.csv, alarms.csv and a report.

SOURCE is a file or a folder, - for standard input, mqtt://HOST/TOPIC or opc.tcp://HOST:PORT.
"""

import contextlib
import dataclasses
import functools
import hashlib
import socket
import threading
from pathlib import Path
from typing import Any

from absl import flags

import zoo
from zoo import api, saving
from zoo.cli import common_flags, connections, events, model_flags, sources
from zoo.cli.console import print_status
from zoo.cli.stopping import catch_stop_signals
from zoo.episodes import DEFAULT_DELAYS, Delay, Delays
from zoo.live.skips import SkipCounter
from zoo.live.watch_feed import watch_feed
from zoo.live.watch_file import watch_file
from zoo.live.watcher import WatchConfig, Watcher
from zoo.report.outputs import RunSummary
from zoo.utils import locking
from zoo.utils.spans import Span

ARGUMENT = "SOURCE"


def define(values: flags.FlagValues) -> None:
    def text(name: str, default: str | None, purpose: str) -> None:
        flags.DEFINE_string(name, default, purpose, flag_values=values)

    common_flags.define_outputs(values)
    text("model", None, "A folder that keeps state between runs, and through a crash.")
    common_flags.define_detector(values)
    purpose = "Wait for more: of a growing file, or in a folder of frames."
    flags.DEFINE_bool("follow", None, purpose, flag_values=values)
    text("on_delay", "1", "Anomalous samples in a row, or a duration, for an alarm to begin.")
    text("off_delay", str(DEFAULT_DELAYS.off.length), "Normal ones, or a duration, for it to end.")
    text("silence", None, "Alarm after this much quiet, as 5min, or never. Unset, by the pace.")
    text("checkpoint_every", "30s", "How often the model is saved.")
    events.define(values)
    connections.define(values)
    common_flags.define_reading(values)


def run(values: flags.FlagValues, source: common_flags.Source) -> None:
    out = common_flags.require_folder(values, "out")
    folder = common_flags.model_folder(values, out)
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(catch_stop_signals())
        if folder:
            stack.enter_context(locking.lock_model_folder(folder))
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
    ledger = (saving.read_ledger(folder) if folder else None) or {}
    if folder and saved:
        is_live = bool(values.follow) or connections.is_address(source)
        model_flags.check(values, saved, ledger.get("seed"), folder, is_live)
        common_flags.read_as_for(values, saved)
    detector = saved.detector if saved else api.check_online(common_flags.chosen_detector(values))
    options, silence = common_flags.reading_options(values), _silence(values)
    publishers = connections.publishers_for(values, source)
    session = _session(folder, source, ledger) if folder else None
    setup = WatchConfig(
        out=out,
        model_folder=folder,
        create_model=functools.partial(common_flags.new_model, values, detector, look_ahead=False),
        delays=Delays(_delay(values, "on_delay"), _delay(values, "off_delay")),
        checkpoint_seconds=_seconds(values, "checkpoint_every"),
        options=options,
        unit=values.unit or "",
        metadata={"seed": ledger.get("seed") if saved else values.seed, "session": session},
        events=events.read(values),
    )
    title = source if connections.is_address(source) else common_flags.title_of(values, source)
    client = session["id"] if session else None
    feed, chunks = sources.opened(values, source, options, detector, client, stop, stack)
    skips = SkipCounter(lambda line: print_status(f"zoo: {line}"))
    for publisher in publishers:
        publisher.open(skips)
        stack.callback(publisher.close)
    setup = dataclasses.replace(setup, title=title if values.report else None)
    watcher = Watcher(setup, saved, publishers, is_live=feed is not None)
    if feed:
        outcome = watch_feed(watcher, feed, skips, silence, stop, print_status)
    else:
        assert chunks is not None
        outcome = watch_file(watcher, chunks, stop)
    _sum_up(values, outcome, skips, stop.is_set())


def _session(folder: Path, source: Any, ledger: dict[str, Any]) -> dict[str, str]:
    """What a broker knows this watch by. A copy of the model elsewhere is another watch."""
    place = hashlib.sha256(ascii((str(folder.resolve()), source)).encode()).hexdigest()
    if (known := ledger.get("session")) and known["place"] == place:
        return known
    name = hashlib.sha256(ascii((place, socket.gethostname())).encode()).hexdigest()[:16]
    return {"place": place, "id": name}


def _delay(values: flags.FlagValues, name: str) -> Delay:
    text = str(values[name].value)
    if text.rstrip("smin") == "0":
        return Delay(1)
    span = Span.parse(f"--{name}", int(text) if text.isdecimal() else text)
    return Delay(span.length, span.ticks_per_second)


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


def _sum_up(
    values: flags.FlagValues, outcome: RunSummary | None, skips: SkipCounter, stopped: bool
) -> None:
    if counts := skips.counts():
        print_status("skipped " + ", ".join(f"{count:,} {kind}" for kind, count in counts.items()))
    if not (outcome or stopped) and list(counts) == ["bad"]:
        raise zoo.InputError("nothing could be read: `zoo inspect` says how a file is read")
    if outcome:
        common_flags.sum_up(values, outcome)
    elif not stopped:
        print_status(f"nothing new for {Path(values.out) / 'scores.csv'}")
    if stopped:
        print_status("stopped" + "; the same command goes on from here" * bool(values.model))
