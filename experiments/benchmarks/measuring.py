"""Timing and peak memory."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def first_and_best(work: Callable[[], Any], repeats: int = 5) -> tuple[float, float]:
    """Seconds of the first call, which compiles, and of the fastest of those after it."""
    return seconds(work), min(seconds(work) for _ in range(repeats))


def seconds_and_peak_megabytes(code: str) -> tuple[float, float]:
    """Of a new Python process that runs `code`, on Linux."""
    # A child's ru_maxrss starts from its parent's size; VmHWM does not.
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code + report])
    *printed, kilobytes = output.decode().splitlines()
    print(*printed, sep="\n")
    return time.perf_counter() - start, int(kilobytes) / 1024
