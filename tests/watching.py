"""Runs `zoo watch` as a process of its own, without waiting for its imports each time."""

import multiprocessing
import os
import resource
import signal
import sys
import time
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["zoo.cli.watch", "orbax.checkpoint", "tests.watching"])


def _run(line, folder, cache, max_bytes):
    from zoo.cli.main import main

    os.chdir(folder)
    os.environ["XDG_CACHE_HOME"] = cache
    os.dup2(os.open("stderr.txt", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    if max_bytes:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, max_bytes))
    sys.exit(main(line.split()))


def start(line, max_bytes=None):
    """Starts the command `line`. No file that it writes may grow past `max_bytes`."""
    arguments = line, Path.cwd(), os.environ["XDG_CACHE_HOME"], max_bytes
    Path("stderr.txt").write_text("")  # A test must not mistake an earlier run's output for this.
    process = _FORKS.Process(target=_run, args=arguments, daemon=True)
    process.start()
    return process


def finish(process, signal_number=None):
    """Sends a signal if one is given, waits for the process, and returns its exit code."""
    if signal_number:
        os.kill(process.pid, signal_number)
    process.join(180)
    return process.exitcode


def wait_until(condition, process=None):
    """Waits until `condition()` is true, or the process has ended."""
    deadline = time.monotonic() + 180
    while not condition() and (process is None or process.is_alive()):
        assert time.monotonic() < deadline
        time.sleep(0.002)


def file_size(path):
    return Path(path).stat().st_size if Path(path).exists() else 0


def count_lines(path):
    return Path(path).read_bytes().count(b"\n") if Path(path).exists() else 0
