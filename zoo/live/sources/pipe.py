"""Reads standard input, which may be a whole file or a program that goes on writing."""

import os
import queue
import tempfile
import threading
import time
from typing import IO

from zoo.live.protocols import Feed, PollResult
from zoo.readers.tables import TableOptions, incremental
from zoo.readers.tables.incremental import ParseContext, Skip, TextParser, is_plain_text
from zoo.utils.files import JsonDict

PIPE_NAME = "standard input"
_CHUNK_BYTES = 1 << 16
_MAX_CHUNKS = 32  # A full queue blocks the writer.
_IDLE_SECONDS = 1.0
_MIN_BULK_BYTES = 1 << 18  # Text that comes slower than this per `_IDLE_SECONDS` is live.
_MAX_SPOOLED_BYTES = 1 << 30
_MAX_SECONDS_TO_START = 60


class Pipe:
    """Reads a stream in a thread, since not every system can wait on a pipe with a timeout.

    Attributes:
      has_ended: Whether the thread has nothing more to give.
      is_draining: Set this to stop reading. The pipe ends once its queue is empty.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        """Starts reading `stream` at once."""
        self._chunks: queue.Queue[bytes] = queue.Queue(_MAX_CHUNKS)
        self._spool = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives with the pipe)
        self.has_ended = self.is_draining = False
        # A thread that waits in a buffered stream makes the interpreter abort as it exits.
        raw = getattr(stream, "raw", stream)
        threading.Thread(target=self._fill_queue, args=(raw,), daemon=True).start()

    def read_to_end(self, stop: threading.Event) -> IO[bytes] | None:
        """Finds out whether the input is a whole file, by spooling it for as long as it is fast.

        Args:
          stop: Ends the wait when it is set.

        Returns:
          All of the input if it ended without slowing down. Otherwise None; nothing is lost then,
          since `read` starts from the beginning.
        """
        start, since, recent_bytes = b"", time.monotonic(), 0
        while not (self.has_ended or stop.is_set()):
            chunk = self._pop_chunk(0.1)
            recent_bytes += self._spool.write(chunk)
            if chunk and not start:
                start, since = chunk, time.monotonic()
            if start and time.monotonic() - since >= _IDLE_SECONDS and self._chunks.empty():
                if recent_bytes < _MIN_BULK_BYTES and is_plain_text(start):
                    break
                since, recent_bytes = time.monotonic(), 0
            has_timed_out = not start and time.monotonic() - since > _MAX_SECONDS_TO_START
            if has_timed_out or (self._spool.tell() > _MAX_SPOOLED_BYTES and is_plain_text(start)):
                break
        self._spool.seek(0)
        # The descriptor is duplicated because the caller may close it.
        return os.fdopen(os.dup(self._spool.fileno()), "rb", 0) if self.has_ended else None

    def rewind(self) -> bool:
        """Makes `read` start again with the spooled input. Returns whether that is plain text."""
        self._spool.seek(0)
        start = self._spool.read(8)
        self._spool.seek(0)
        return is_plain_text(start)

    def read(self, size: int, seconds: float) -> bytes:
        """Returns what has come, up to about `size` bytes, or nothing after `seconds`."""
        data = self._spool.read(size) or self._pop_chunk(seconds)
        while data and len(data) < size and not self._chunks.empty():
            data += self._spool.read(size - len(data)) or self._pop_chunk(0)
        return data

    def _fill_queue(self, stream: IO[bytes]) -> None:
        try:
            while not self.is_draining and (chunk := stream.read(_CHUNK_BYTES)):
                self._chunks.put(chunk)
        finally:
            self._chunks.put(b"")

    def _pop_chunk(self, seconds: float) -> bytes:
        try:
            chunk = b"" if self.has_ended else self._chunks.get(timeout=max(0, seconds))
        except queue.Empty:
            self.has_ended = self.is_draining
            return b""
        self.has_ended = not chunk
        return chunk


class PipeFeed(Feed):
    """A `Feed` of the lines on standard input.

    It has no position. If a new run is given the same rows again, their times rule them out.
    """

    name = PIPE_NAME

    def __init__(self, pipe: Pipe, options: TableOptions) -> None:
        """Makes a feed that begins with whatever `pipe` has spooled."""
        self._pipe, self._options = pipe, options
        self._unused, self._last_arrival, self._was_interrupted = b"", time.monotonic(), False

    def open(self, position: JsonDict | None, signals: tuple[str, ...] | None, skip: Skip) -> None:
        """Makes a new parser, and ignores `position`. See `Feed.open`."""
        self._parser = TextParser(ParseContext(self.name, self._options, signals, skip))
        self._skip = skip

    def drain(self) -> bool:
        """Stops reading, and asks to be polled for the rest: a pipe cannot repeat anything."""
        self._was_interrupted = self._was_interrupted or not self._pipe.has_ended
        self._pipe.is_draining = True
        return True

    def poll(self, seconds: float) -> PollResult:
        """Returns the rows in the lines that have come. See `Feed.poll`."""
        had_ended = self._pipe.has_ended
        more = self._pipe.read(max(1, incremental.BLOCK_BYTES - len(self._unused)), seconds)
        if more:
            self._unused, self._last_arrival = self._unused + more, time.monotonic()
        is_last = had_ended and not more
        if is_last and not self._unused:
            return PollResult(self._parser.pop_rows(flush=True), has_ended=True)
        # A last line needs no line ending, unless the watch was stopped in the middle of it.
        block = self._unused + self._parser.newline * (is_last and not self._was_interrupted)
        is_idle = is_last or time.monotonic() - self._last_arrival >= _IDLE_SECONDS
        used, data = self._parser.parse(block, is_idle)
        if is_last and (rest := block[used:]).strip():
            self._skip("bad", f"{self.name} ends in {len(rest):,} bytes that are no whole row")
        self._unused = b"" if is_last else self._unused[used:]
        return PollResult(data)
