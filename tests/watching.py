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


def _run(line, folder, cache, most_bytes):
    from zoo.cli.main import main

    os.chdir(folder)
    os.environ["XDG_CACHE_HOME"] = cache
    os.dup2(os.open("stderr.txt", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    if most_bytes:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    sys.exit(main(line.split()))


def start(line, most_bytes=None):
    """No file that it writes may grow past `most_bytes`."""
    arguments = line, Path.cwd(), os.environ["XDG_CACHE_HOME"], most_bytes
    Path("stderr.txt").write_text("")  # or a test might take an earlier run's words for this one's
    process = _FORKS.Process(target=_run, args=arguments, daemon=True)
    process.start()
    return process


def finish(process, how=None):
    if how:
        os.kill(process.pid, how)
    process.join(180)
    return process.exitcode


def wait_until(holds, process=None):
    """Returns early if the process ends."""
    deadline = time.monotonic() + 180
    while not holds() and (process is None or process.is_alive()):
        assert time.monotonic() < deadline
        time.sleep(0.002)


def file_size(path):
    return Path(path).stat().st_size if Path(path).exists() else 0


def count_lines(path):
    return Path(path).read_bytes().count(b"\n") if Path(path).exists() else 0
