"""Checks each sample of SOURCE as it comes, and then learns from it.

SOURCE is a file, a folder, - for standard input, mqtt://HOST/TOPIC or opc.tcp://HOST:PORT.
Writes alarms.csv, findings.csv, scores.csv and report.html.
"""

import contextlib
import functools
import hashlib
import math
import socket
import threading
from pathlib import Path

from absl import flags

import zoo
from zoo import api, saving
from zoo.cli import common_flags, connections, inputs, model_flags, sources
from zoo.cli.common_flags import Source
from zoo.cli.console import print_status, print_summary
from zoo.cli.process import catch_stop_signals
from zoo.episodes import DEFAULT_DELAYS, Delay, Delays
from zoo.live.addresses import is_address
from zoo.live.skips import SkipCounter
from zoo.live.watch_feed import watch_feed
from zoo.live.watch_file import watch_file
from zoo.live.watcher import WatchConfig, Watcher
from zoo.report.outputs import RunSummary
from zoo.utils import locking
from zoo.utils.files import JsonDict
from zoo.utils.spans import Span

ARGUMENT = "SOURCE"


def define(values: flags.FlagValues) -> None:
    """Defines the flags of `zoo watch`."""
    common_flags.define_outputs(values)
    text = "A folder that keeps the model between runs, so that a restart or a crash loses nothing."
    common_flags.define_strings(values, model=text)
    model_flags.define(values)
    text = "Keep waiting for new rows in a growing file, or for new images in a folder."
    flags.DEFINE_bool("follow", None, text, flag_values=values)
    text = "An alarm turns on after this many anomalous samples in a row, or a time such as 5min."
    flags.DEFINE_string("on_delay", "1", text, flag_values=values)
    text = "An alarm turns off after this many normal samples in a row, or a time such as 5min."
    flags.DEFINE_string("off_delay", str(DEFAULT_DELAYS.off.length), text, flag_values=values)
    text = (
        "Raise an alarm if no data arrives for this long, such as 5min, or never. By default the "
        "time follows from how often data usually arrives."
    )
    common_flags.define_strings(values, silence=text)
    flags.DEFINE_string("checkpoint_every", "30s", "How often to save --model.", flag_values=values)
    inputs.define_events(values)
    connections.define(values)
    inputs.define_reading(values)


def run(values: flags.FlagValues, source: Source) -> None:
    """Runs `zoo watch`, until the source ends or the process is told to stop."""
    out = common_flags.require_folder(values, "out")
    folder = common_flags.check_model_folder(values, out)
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(catch_stop_signals())
        if folder:
            stack.enter_context(locking.lock_model_folder(folder))
        _watch(values, source, folder, stop, stack)


def _watch(
    values: flags.FlagValues,
    source: Source,
    folder: Path | None,
    stop: threading.Event,
    stack: contextlib.ExitStack,
) -> None:
    saved = zoo.load(folder) if folder and saving.holds_model(folder) else None
    ledger = (saving.read_ledger(folder) if folder else None) or {}
    if folder and saved:
        is_live = bool(values.follow) or is_address(source)
        model_flags.check_against_saved(values, saved, ledger.get("seed"), folder, is_live)
        model_flags.restore_asset_column(values, saved)
    detector = saved.detector if saved else api.check_online(model_flags.make_detector(values))
    silence = _parse_silence(values)
    publishers = connections.make_publishers(values, source)
    session = _make_session(folder, source, ledger) if folder else None
    if is_address(source):
        title = str(source) if values.report else None
    else:
        title = common_flags.make_report_title(values, source)
    create_model = functools.partial(model_flags.create_model, values, detector, look_ahead=False)
    config = WatchConfig(
        out=Path(values.out),
        model_folder=folder,
        create_model=create_model,
        delays=Delays(_parse_delay(values, "on_delay"), _parse_delay(values, "off_delay")),
        title=title,
        checkpoint_seconds=_parse_seconds(values, "checkpoint_every"),
        options=inputs.make_table_options(values),
        unit=values.unit or "",
        metadata={"seed": ledger.get("seed") if saved else values.seed, "session": session},
        events=inputs.read_event_log(values),
    )
    client_id = session["id"] if session else None
    opened = sources.open_source(values, source, detector, client_id, stop, stack)
    skips = SkipCounter(lambda line: print_status(f"zoo: {line}"))
    for publisher in publishers:
        publisher.open(skips)
        stack.callback(publisher.close)
    watcher = Watcher(config, saved, publishers, is_live=not callable(opened))
    if callable(opened):
        summary = watch_file(watcher, opened, stop)
    else:
        summary = watch_feed(watcher, opened, skips, silence, stop, print_status)
    _print_outcome(values, summary, skips, stop.is_set())


def _make_session(folder: Path, source: Source, ledger: JsonDict) -> dict[str, str]:
    """Returns this watch's MQTT client `id`, and a hash of the `place` that it belongs to.

    The id is kept between runs. A copy of the model in another folder, or with another source, gets
    a new one, so that two watches never take each other's messages.
    """
    place = hashlib.sha256(ascii((str(folder.resolve()), source)).encode()).hexdigest()
    if (session := ledger.get("session")) and session["place"] == place:
        return session
    client_id = hashlib.sha256(ascii((place, socket.gethostname())).encode()).hexdigest()[:16]
    return {"place": place, "id": client_id}


def _parse_delay(values: flags.FlagValues, name: str) -> Delay:
    text = str(values[name].value)
    if text.rstrip("smin") == "0":  # No delay means that the first sample switches the alarm.
        return Delay(1)
    span = Span.parse(f"--{name}", int(text) if text.isdecimal() else text)
    return Delay(span.length, span.ticks_per_second)


def _parse_seconds(values: flags.FlagValues, name: str) -> float:
    """Parses a flag that is a duration. A bare number counts seconds."""
    text = str(values[name].value)
    try:
        span = Span.parse(name, f"{text}s" if text[-1:].isdecimal() else text)
    except zoo.InputError:
        raise flags.Error(f"--{name}={text} is not a duration such as 90s, 15min or 3h") from None
    return span.length / (span.ticks_per_second or 1)


def _parse_silence(values: flags.FlagValues) -> float | None:
    if values.silence is None:
        return None
    return math.inf if values.silence == "never" else _parse_seconds(values, "silence")


def _print_outcome(
    values: flags.FlagValues, summary: RunSummary | None, skips: SkipCounter, was_stopped: bool
) -> None:
    if counts := skips.counts():
        print_status("skipped " + ", ".join(f"{count:,} {kind}" for kind, count in counts.items()))
    if summary:
        print_summary(values, summary)
    if was_stopped:
        print_status("stopped; the same command goes on from here" if values.model else "stopped")
    elif not summary and list(counts) == ["bad"]:
        raise zoo.InputError("nothing could be read: `zoo inspect` says how a file is read")
    elif not summary:
        print_status(f"nothing new for {Path(values.out) / 'scores.csv'}")
