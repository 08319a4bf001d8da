"""Standard input, which may be a whole file poured in, or a program that goes on writing."""

import os
import queue
import tempfile
import threading
import time
from typing import IO, Any

from zoo.live.protocols import Arrival, Skip
from zoo.readers.tables import TableOptions
from zoo.readers.tables.incremental.lines import BLOCK_BYTES, LineReader, is_text

PIPE_NAME = "standard input"
_PIECE_BYTES = 1 << 16
_MOST_PIECES = 32  # a full queue holds the writer up
_IDLE_SECONDS = 1.0
_POURING_BYTES = 1 << 18  # in that time
_MOST_KEPT_BYTES = 1 << 30
_MOST_SECONDS_TO_START = 60


class Pipe:
    """Reads in a thread, since not every system can wait on a pipe for a limited time."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._pieces: queue.Queue[bytes] = queue.Queue(_MOST_PIECES)
        self._kept = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lasts with the pipe)
        self.has_ended = self.is_winding_up = False
        # A thread that waits in a buffered stream makes the interpreter abort as it exits.
        raw = getattr(stream, "raw", stream)
        threading.Thread(target=self._fill, args=(raw,), daemon=True).start()

    def _fill(self, stream: IO[bytes]) -> None:
        try:
            while not self.is_winding_up and (piece := stream.read(_PIECE_BYTES)):
                self._pieces.put(piece)
        finally:
            self._pieces.put(b"")

    def _next(self, seconds: float) -> bytes:
        try:
            piece = b"" if self.has_ended else self._pieces.get(timeout=max(0, seconds))
        except queue.Empty:
            self.has_ended = self.is_winding_up
            return b""
        self.has_ended = not piece
        return piece

    def read_to_end(self, stop: threading.Event) -> IO[bytes] | None:
        """All of it if it ends without slowing to a trickle; else None, and `read` has it all."""
        start, since, count = b"", time.monotonic(), 0
        while not (self.has_ended or stop.is_set()):
            piece = self._next(0.1)
            count += self._kept.write(piece)
            if piece and not start:
                start, since = piece, time.monotonic()
            if start and time.monotonic() - since >= _IDLE_SECONDS and self._pieces.empty():
                if count < _POURING_BYTES and is_text(start):
                    break
                since, count = time.monotonic(), 0
            is_mute = not start and time.monotonic() - since > _MOST_SECONDS_TO_START
            if is_mute or (self._kept.tell() > _MOST_KEPT_BYTES and is_text(start)):
                break
        self.rewind()
        # Its reader may close it.
        return os.fdopen(os.dup(self._kept.fileno()), "rb", 0) if self.has_ended else None

    def rewind(self) -> bool:
        """Lets `read` begin with what `whole` took. Says whether that is text."""
        self._kept.seek(0)
        start = self._kept.read(8)
        self._kept.seek(0)
        return is_text(start)

    def read(self, most: int, seconds: float) -> bytes:
        """What has come, after waiting `seconds` at most. Empty only if nothing has."""
        data = self._kept.read(most) or self._next(seconds)
        while data and len(data) < most and not self._pieces.empty():
            data += self._kept.read(most - len(data)) or self._next(0)
        return data


class PipeFeed:
    """A new run starts afresh. Rows that it is given again are left out by their times."""

    name = PIPE_NAME

    def __init__(self, pipe: Pipe, options: TableOptions) -> None:
        self._pipe, self._options = pipe, options
        self._held, self._heard_at, self._was_cut = b"", time.monotonic(), False

    def open(self, position: Any, signals: tuple[str, ...] | None, skip: Skip) -> None:
        self._reader, self._skip = LineReader(self._options, signals, skip, PIPE_NAME), skip

    def wind_up(self) -> None:
        self._was_cut = self._was_cut or not self._pipe.has_ended
        self._pipe.is_winding_up = True

    def poll(self, seconds: float) -> Arrival:
        was_over = self._pipe.has_ended
        more = self._pipe.read(max(1, BLOCK_BYTES - len(self._held)), seconds)
        if more:
            self._held, self._heard_at = self._held + more, time.monotonic()
        is_over = was_over and not more
        if is_over and not self._held:
            return Arrival(self._reader.flush(), ended=True)
        block = self._held + self._reader.line_end() * (is_over and not self._was_cut)
        is_idle = is_over or time.monotonic() - self._heard_at >= _IDLE_SECONDS
        used, data = self._reader.take(block, is_idle)
        if is_over and block[used:].strip():
            self._skip(
                "bad", f"{PIPE_NAME} ends in {len(block) - used:,} bytes that are no whole row"
            )
        self._held = b"" if is_over else self._held[used:]
        return Arrival(data)

    def acknowledge(self) -> None:
        """A pipe cannot give anything again."""

    def close(self) -> None:
        """The process ends with the watch."""
