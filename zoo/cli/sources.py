"""Opens the source of `zoo watch`: as a feed that goes on, or as chunks that have an end."""

import contextlib
import io
import os
import stat
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from absl import flags

import zoo
from zoo import hooks
from zoo.cli import common_flags, connections
from zoo.data.modality import Data
from zoo.errors import warn
from zoo.live.protocols import Feed
from zoo.live.sources.file import FileFeed
from zoo.live.sources.folder import FolderFeed
from zoo.live.sources.pipe import PIPE_NAME, Pipe, PipeFeed
from zoo.readers.images import holds_images
from zoo.readers.tables import TableOptions, open_table
from zoo.readers.tables.sources import STANDARD_INPUT

Passes = Callable[[], Iterable[Data]]  # each call starts a pass over the chunks


def opened(
    values: flags.FlagValues,
    source: Any,
    options: TableOptions,
    detector: zoo.Detector,
    session: str | None,
    stop: threading.Event,
    stack: contextlib.ExitStack,
) -> tuple[Feed | None, Passes | None]:
    """One of the two is None."""
    if connections.is_address(source):
        return connections.feed_for(values, source, options, session), None
    if source == STANDARD_INPUT and (values.follow or (values.follow is None and _is_stream())):
        pipe = Pipe(sys.stdin.buffer)
        if not (values.follow or values.silence) and (whole := pipe.read_to_end(stop)):
            try:
                return None, _passes(values, _Named(whole), options, stack)  # type: ignore[arg-type]
            except zoo.InputError as error:
                if not pipe.rewind() or ", line " not in str(error):
                    raise
                warn(f"{str(error).partition(';')[0]}; so it is read line by line")
        return PipeFeed(pipe, options), None
    if values.follow:
        return _followed(source, options, detector, values.unit or ""), None
    if values.silence:
        raise flags.Error("--silence is for a source that goes on: add --follow")
    return None, _passes(values, source, options, stack)


def _followed(source: Any, options: TableOptions, detector: zoo.Detector, unit: str) -> Feed:
    if not isinstance(source, str):
        raise flags.Error("--follow takes one file or folder")
    path = Path(source).expanduser()
    if detector.batch_type is not zoo.Frames and not path.is_dir():
        return FileFeed(path, options)
    if detector.batch_type is not zoo.Frames or not path.is_dir():
        raise zoo.InputError(
            f"{source}: --follow takes a file of signals, or a folder of frames with a detector "
            "of images, such as --detector=esn"
        )
    needs_times = bool(hooks.explain_need_for_times(detector))
    return FolderFeed(path, options, unit, needs_times)


def _is_stream() -> bool:
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode
    except (OSError, AttributeError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or stat.S_ISREG(mode)


class _Named(io.BufferedReader):
    """What a pipe gave, under its name in messages."""

    name = PIPE_NAME


def _passes(
    values: flags.FlagValues, source: Any, options: TableOptions, stack: contextlib.ExitStack
) -> Passes:
    if holds_images(source, options):
        images = common_flags.read_whole(values, source)
        return lambda: [images]
    if values.unit:
        raise flags.Error("--unit is for images, and this is a table of signals")
    table = stack.enter_context(open_table(source, options))
    return lambda: common_flags.counted(table)
