"""The base class of network feeds and publishers: a thread that keeps a connection up."""

import abc
import contextlib
import sys
import threading
import time

from zoo.errors import InputError
from zoo.live.skips import make_printable

_MIN_BACKOFF_SECONDS, _MAX_BACKOFF_SECONDS = 0.1, 2.0


def log_status(message: str) -> None:
    """Writes a line to stderr. A warning would not do, as it is shown only the first time."""
    with contextlib.suppress(OSError, ValueError):  # A closed log must not end the reconnecting.
        sys.stderr.write(f"zoo: {make_printable(message)}\n")


class Reconnector(abc.ABC):
    """Runs `serve` in a thread of its own, and again with exponential backoff whenever it fails.

    Until the first connection, an InputError ends the watch at once, and any other error does so
    after a timeout, since the address is then probably wrong. Afterwards no error ends the watch.

    Attributes:
      stopping: Is set when `serve` must return.
      condition: Guards the queues that a subclass shares between this thread and the watch's.
      has_connected: Whether a connection was ever ready.
      down_since: When the outage began, on the monotonic clock; None while connected.
    """

    def __init__(self, server: str, connect_timeout: float) -> None:
        """Makes the thread, without starting it.

        Args:
          server: What to call the other end in messages.
          connect_timeout: Seconds for which to try the first connection.
        """
        self._server, self._connect_timeout, self.has_connected = server, connect_timeout, False
        self.stopping, self.condition = threading.Event(), threading.Condition()
        self.down_since: float | None = time.monotonic()
        self._thread = threading.Thread(target=self._run, name=server, daemon=True)
        self._has_started = threading.Event()
        self._start_error: Exception | None = None
        self._backoff, self._last_refusal, self._up_since = _MIN_BACKOFF_SECONDS, "", 0.0

    @abc.abstractmethod
    def serve(self) -> None:
        """Connects, calls `mark_connected` once ready, and works until `stopping` is set."""

    def start(self) -> None:
        """Starts the thread, and returns once connected.

        Raises:
          InputError: The server refused the connection, or was not reached in time.
        """
        self._thread.start()
        self._has_started.wait()
        if isinstance(error := self._start_error, InputError):
            raise error
        if error:
            raise InputError(
                f"{self._server} cannot be reached ({_describe(error)}): check the address, or "
                "wait longer with --connect_timeout=SECONDS"
            )

    def stop(self, seconds: float = 3) -> None:
        """Asks the thread to end, and waits up to `seconds` for it."""
        self.stopping.set()
        if self._thread.is_alive():
            self._thread.join(seconds)

    def mark_connected(self) -> None:
        """Records that the connection is ready, which lets `start` return."""
        if self.has_connected:
            log_status(f"{self._server} is connected again")
        self.has_connected, self.down_since, self._last_refusal = True, None, ""
        self._up_since = time.monotonic()
        self._has_started.set()

    def _run(self) -> None:
        deadline = time.monotonic() + self._connect_timeout
        while not self.stopping.is_set():
            try:
                self.serve()
            except Exception as error:  # A watch that runs for months must outlive every error.
                if self.has_connected:
                    self._log_outage(error)
                elif isinstance(error, InputError) or time.monotonic() >= deadline:
                    self._start_error = error
                    break
            self.stopping.wait(self._backoff)
            self._backoff = min(2 * self._backoff, _MAX_BACKOFF_SECONDS)
        self._has_started.set()

    def _log_outage(self, error: Exception) -> None:
        """Logs one line for an outage, and one for each different refusal during it."""
        if self.stopping.is_set():
            return
        if self.down_since is None:
            self.down_since = time.monotonic()
            # After a short connection the backoff stays: two clients may be evicting each other.
            if self.down_since - self._up_since > _MAX_BACKOFF_SECONDS:
                self._backoff = _MIN_BACKOFF_SECONDS
            log_status(f"{self._server} is lost ({_describe(error)}); trying again")
        elif isinstance(error, InputError) and str(error) != self._last_refusal:
            self._last_refusal = str(error)
            log_status(f"{error}; trying again")


def _describe(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error) or type(error).__name__)[:200]
