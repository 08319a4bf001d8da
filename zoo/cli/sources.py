"""Opens the source of `zoo watch`, either as a live feed or as chunks that come to an end."""

import contextlib
import io
import os
import stat
import sys
import threading
from pathlib import Path

from absl import flags

import zoo
from zoo import hooks
from zoo.cli import connections, inputs
from zoo.cli.common_flags import Source
from zoo.errors import warn
from zoo.live.addresses import is_address
from zoo.live.protocols import Feed
from zoo.live.sources.file import FileFeed
from zoo.live.sources.folder import FolderFeed
from zoo.live.sources.pipe import PIPE_NAME, Pipe, PipeFeed
from zoo.readers.tables.sources import STANDARD_INPUT


def open_source(
    values: flags.FlagValues,
    source: Source,
    detector: zoo.Detector,
    client_id: str | None,
    stop: threading.Event,
    stack: contextlib.ExitStack,
) -> Feed | inputs.ReadChunks:
    """Opens an address, standard input, or files.

    Args:
      values: The parsed flags.
      source: The positional argument.
      detector: Its modality decides whether --follow takes a file or a folder.
      client_id: The name under which an MQTT broker keeps messages between runs, if any.
      stop: When this is set, the wait for standard input ends.
      stack: It closes what is opened here.

    Returns:
      A feed for a source that goes on, and otherwise a function that reads its chunks.
    """
    if isinstance(source, str) and is_address(source):
        return connections.make_feed(values, source, client_id)
    if source == STANDARD_INPUT and (values.follow or (values.follow is None and _has_stdin())):
        return _open_pipe(values, stop, stack)
    if values.follow:
        return _follow_path(values, source, detector)
    if values.silence:
        raise flags.Error("--silence is for a source that goes on: add --follow")
    return stack.enter_context(inputs.open_chunks(values, source))


def _has_stdin() -> bool:
    """Returns whether standard input is a pipe, a socket or a redirected file."""
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode
    except (OSError, AttributeError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or stat.S_ISREG(mode)


class _PipeContent(io.BufferedReader):
    """All that a pipe delivered, as a file that has the pipe's name in messages."""

    name = PIPE_NAME


def _open_pipe(
    values: flags.FlagValues, stop: threading.Event, stack: contextlib.ExitStack
) -> Feed | inputs.ReadChunks:
    """Reads standard input like a file if it ends promptly, and otherwise line by line."""
    pipe = Pipe(sys.stdin.buffer)
    if not (values.follow or values.silence) and (content := pipe.read_to_end(stop)):
        try:
            return stack.enter_context(inputs.open_chunks(values, _PipeContent(content)))  # type: ignore[arg-type]
        except zoo.InputError as error:
            # A feed skips a bad line, so only an error in one line of text is worth a second try.
            if not pipe.rewind() or ", line " not in str(error):
                raise
            warn(f"{str(error).partition(';')[0]}; so it is read line by line")
    return PipeFeed(pipe, inputs.make_table_options(values))


def _follow_path(values: flags.FlagValues, source: Source, detector: zoo.Detector) -> Feed:
    if not isinstance(source, str):
        raise flags.Error("--follow takes one file or folder")
    path, options = Path(source).expanduser(), inputs.make_table_options(values)
    takes_images = detector.batch_type is zoo.Frames
    if takes_images != path.is_dir():
        raise zoo.InputError(
            f"{source}: --follow takes a file of signals, or a folder of frames with a detector "
            "of images, such as --detector=esn"
        )
    if not takes_images:
        return FileFeed(path, options)
    needs_times = bool(hooks.explain_need_for_times(detector))
    return FolderFeed(path, options, values.unit or "", needs_times)
