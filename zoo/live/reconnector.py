"""A thread that keeps a connection up, and the rule for when to give up on one."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable

from zoo.errors import InputError

_FIRST_WAIT, _LONGEST_WAIT = 0.1, 2.0


def tell(message: str) -> None:
    """For news that may come again, which a warning would show only once."""
    line = "".join(c if c.isprintable() else " " for c in message)
    with contextlib.suppress(OSError, ValueError):  # A closed log must not end the reconnecting.
        sys.stderr.write(f"zoo: {line}\n")


class Reconnector:
    """Calls `serve` again whenever it fails. `serve` calls `up` once it is in order.

    Before the first `up`, an InputError ends the watch at once, and any other error after
    `patience` seconds: the address is then likely wrong. Afterwards nothing ends it.

    Attributes:
      stopping: Tells `serve` to return.
      has_been_up: Whether `up` was ever called.
      down_since: On the monotonic clock, or None while all is in order.
    """

    def __init__(self, server: str, patience: float, serve: Callable[[], None]) -> None:
        self._server, self._patience, self._serve = server, patience, serve
        self.stopping, self.has_been_up = threading.Event(), False
        self.down_since: float | None = time.monotonic()
        self._thread = threading.Thread(target=self._run, name=server, daemon=True)
        self._decided = threading.Event()
        self._failure: InputError | None = None
        self._wait, self._told, self._up_since = _FIRST_WAIT, "", 0.0

    def start(self) -> None:
        """Returns once connected."""
        self._thread.start()
        self._decided.wait()
        if self._failure:
            raise self._failure

    def stop(self, seconds: float) -> None:
        self.stopping.set()
        if self._thread.is_alive():
            self._thread.join(seconds)

    def up(self) -> None:
        if self.has_been_up:
            tell(f"{self._server} is connected again")
        self.has_been_up, self.down_since, self._told = True, None, ""
        self._up_since = time.monotonic()
        self._decided.set()

    def _run(self) -> None:
        deadline = time.monotonic() + self._patience
        while not self.stopping.is_set():
            try:
                self._serve()
            except Exception as error:  # A watch that runs for months outlives any of them.
                if not self.has_been_up:
                    if isinstance(error, InputError) or time.monotonic() >= deadline:
                        self._failure = self._final(error)
                        break
                elif not self.stopping.is_set():
                    self._note(error)
            self.stopping.wait(self._wait)
            self._wait = min(2 * self._wait, _LONGEST_WAIT)
        self._decided.set()

    def _final(self, error: Exception) -> InputError:
        if isinstance(error, InputError):
            return error
        return InputError(
            f"{self._server} cannot be reached ({_reason(error)}): check the address, or wait "
            "longer with --connect_timeout=SECONDS"
        )

    def _note(self, error: Exception) -> None:
        """One line for an outage, and one for each new refusal in it."""
        if self.down_since is None:
            self.down_since = time.monotonic()
            if (
                self.down_since - self._up_since > _LONGEST_WAIT
            ):  # Else two clients may be fighting.
                self._wait = _FIRST_WAIT
            tell(f"{self._server} is lost ({_reason(error)}); trying again")
        elif isinstance(error, InputError) and str(error) != self._told:
            self._told = str(error)
            tell(f"{error}; trying again")


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error) or type(error).__name__)[:200]
